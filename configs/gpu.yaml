# One worker for each GPU, exchanging through NCCL. See docs/clusters.md for the build.
# These settings have run on CPU only: treat the sizes as a starting point.
method: upl

train:
  step: ops # TensorFlow ops; the fused op is for CPUs.
  batch: 16384 # Large enough to keep a GPU busy.
  # shared_negatives: 8192 # For a large catalogue. A batch has at most 1.5 rows for each.
  round_pairs: 1048576 # NCCL makes an exchange cheap, so rounds can be short.
  dim: 128
