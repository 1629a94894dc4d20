"""Controls the cluster: which models it serves, which cells it has, and which workers are whose."""
