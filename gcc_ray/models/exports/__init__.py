"""Models as ONNX, TorchScript or torch.export files."""
