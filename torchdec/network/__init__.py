"""Everything that communicates: placement of nodes, transports, rounds and consensus."""
