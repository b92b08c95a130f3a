"""Gossip in place of DistributedDataParallel, inside other frameworks. Each has its module, and its extra."""
