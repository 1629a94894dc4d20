"""DETR beside LitServe: the throughput when healthy, and the share on time while a worker freezes."""
