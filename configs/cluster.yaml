# Daily training on CPU hosts. Give it to jobs/run.py or jobs/prepare.py; the run keeps it.
method: upl

input:
  min_item_clicks: 5 # Leave out items that teach little. A large table is sharded by itself.

split:
  validation: 0.01 # Early stopping looks at 20,000 held-out clicks, however many there are.

propensity:
  # θ follows popularity. A log of what was shown did worse on a real feed (docs/results.md), so
  # compare the two on randomly shown items before you set this:
  # impressions: s3://bucket/impressions/
  floor: 0.01 # Keeps the rarest items from weighing over 100 times the most shown.

pairs:
  budget: 20_000_000_000 # At 16 bytes a pair, 320 GB at most. Negatives are lowered to fit.

train:
  dim: 64
  checkpoint_seconds: 300 # The most work that a lost host can cost.
  # warm_start: s3://bucket/runs/yesterday
