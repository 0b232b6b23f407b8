"""What is done with labels: legends, colours, tables and scores."""
