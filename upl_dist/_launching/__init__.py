"""Starting workers, their rendezvous under any launcher, and ending them when it has gone."""
