"""The Gymnasium environments, and the kernels they share."""
