"""The two ways to train on pairs: a fused C++ op for CPUs, and TensorFlow ops for any device."""
