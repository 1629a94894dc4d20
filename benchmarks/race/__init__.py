"""gcc-ray against Triton and mosec, on emulated GPUs."""
