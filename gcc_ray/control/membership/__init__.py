"""The service's cells: finding one another, and dividing the workers."""
