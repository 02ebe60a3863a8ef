"""What is trained: the tables, how they start, and how they are checkpointed and published."""
