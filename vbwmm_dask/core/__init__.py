"""Vocabulary that every layer shares: errors, matrix layouts, metadata and window sources."""
