"""What people read: lines of the log, tables and progress bars in a terminal, and figures."""
