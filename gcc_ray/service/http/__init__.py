"""The two protocols, our own and the Open Inference Protocol, and what every request passes."""
