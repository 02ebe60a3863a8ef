# A quick first look at a log: small vectors and few epochs.
#   upl run LOG --out RUN --config configs/laptop.yaml
method: upl

input:
  # Columns are found by their usual names. Otherwise give a name, or a position from 1.
  # user: customer
  # item: 3
  # Every row is a click unless a rule says which are:
  # min_value: 4
  # events: [click, purchase]

train:
  dim: 32
  epochs: 10
