"""Vocabulary that every layer shares: errors, matrix layouts and window sources."""
