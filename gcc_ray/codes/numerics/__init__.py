"""The matrices that the linear codes are made of."""
