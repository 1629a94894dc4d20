"""The experiments of the paper, and one that it leaves out."""
