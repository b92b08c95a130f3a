"""The transport that goes on without lost ranks: plain TCP between each pair, and no process group."""
