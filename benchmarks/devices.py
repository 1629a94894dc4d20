"""Published GPUs' timings, and their faults. The emulated workers and the simulator both follow these."""

from gcc_ray.tuning.simulation.world import Device, Fault

# ResNet-50 in eager PyTorch, unless the name says otherwise.
DEVICES = {
    "T4": Device(0.011, 0.0035, 0.00231),
    "T4, mixed precision": Device(0.013, 0.0015, 0.00088),
    "T4, ViT-B/16 at 384": Device(0, 0.001, 0.00825),  # With TensorRT.
    "V100": Device(0.0104, 0.0049, 0.00076),
    "A100": Device(0.0072, 0.0011, 0.0002),
    "A100, ViT-B/16": Device(0.0052, 0.0018, 0.00045),
    "A100, ViT-L/16": Device(0.0099, 0.0029, 0.00453),
}
FAULTS = {
    "healthy": Fault(),
    "slow calls": Fault(share=0.02),
    "neighbour": Fault(neighbour=4),
    "frozen": Fault(frozen=1),
}
