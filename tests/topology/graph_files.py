def edges(graph):
    pairs = zip(*graph.adjacency.T.nonzero(), strict=True)
    return {(graph.ids[u], graph.ids[v]) for u, v in pairs if graph.directed or u < v}
