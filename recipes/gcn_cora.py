"""python recipes/gcn_cora.py --out runs/gcn

A torch-geometric GCN on a ring of 8 nodes. Each holds one subgraph, cut along communities, and so sees only
a few classes; the averaged model is tested on the whole graph. The default graph is generated.
--cora FOLDER reads FOLDER/Cora/raw, and downloads it if it is missing. It runs under torchrun unchanged.
"""

import argparse

import networkx as nx
import torch
import torch.nn.functional as F

import torchdec as td

try:
    import torch_geometric as pyg
except ImportError as error:
    raise ModuleNotFoundError('this recipe needs an extra: run `pip install ".[geometric]"`') from error


class GCN(torch.nn.Module):
    def __init__(self, features, classes):
        super().__init__()
        self.first, self.second = pyg.nn.GCNConv(features, 16), pyg.nn.GCNConv(16, classes)

    def forward(self, graph):
        hidden = F.dropout(self.first(graph.x, graph.edge_index).relu(), 0.5, self.training)
        return self.second(hidden, graph.edge_index)


def cora(folder):
    return pyg.datasets.Planetoid(str(folder), "Cora", transform=pyg.transforms.NormalizeFeatures())[0]


def generated(classes=8, size=60):
    """One community for each class, with noisy features."""
    labels = torch.arange(classes).repeat_interleave(size)
    edges = pyg.utils.stochastic_blockmodel_graph([size] * classes, 0.002 + 0.1 * torch.eye(classes))
    features, known = F.one_hot(labels) + torch.randn(len(labels), classes), torch.rand(len(labels)) < 0.3
    return pyg.data.Data(features, edges, y=labels, train_mask=known, test_mask=~known)


def subgraphs(graph, net):
    """The local nodes' parts. Each community joins the smallest part; edges between parts are lost."""
    communities = nx.community.louvain_communities(pyg.utils.to_networkx(graph, to_undirected=True), seed=0)
    if len(communities) < net.nodes:
        raise ValueError(f"the graph has only {len(communities)} communities: use at most as many nodes")
    parts = [[] for _ in range(net.nodes)]
    for community in sorted(communities, key=len, reverse=True):
        min(parts, key=len).extend(community)
    return [graph.subgraph(torch.tensor(sorted(parts[node]))) for node in net.local_nodes]


def summed_loss(scores, part):
    return F.cross_entropy(scores[part.train_mask], part.y[part.train_mask], reduction="sum")


@torch.no_grad()
def accuracy(module, graph):
    return (module.eval()(graph).argmax(1) == graph.y)[graph.test_mask].float().mean().item()


def train(graph, net, monitor, *, steps=200, track=True):
    """Returns the test accuracy of the nodes' average."""
    parts, labelled = subgraphs(graph, net), int(graph.train_mask.sum())
    model = td.Replicas(GCN(graph.num_features, int(graph.y.max()) + 1), net)
    adam = torch.optim.Adam(model.parameters(), lr=0.01, weight_decay=5e-4)
    optimizer = td.optim.Gossip(adam, net, track=track)
    for step in range(1, steps + 1):
        optimizer.zero_grad()
        losses = td.per_node(summed_loss)(model(parts), parts) * (net.nodes / labelled)  # labels count alike
        losses.sum().backward()
        optimizer.step()
        if step % 20 == 0 or step == steps:
            score = accuracy(model.average(), graph)
            monitor.log(step, params=model.parameters(), loss=losses, accuracy=score)
    return score


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cora", metavar="FOLDER")
    parser.add_argument("--nodes", type=int, default=8)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--track", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--out", default="runs/gcn")
    args = parser.parse_args()

    torch.manual_seed(0)
    net = td.Network("ring", nodes=args.nodes)
    graph = td.data.open_in_turns(cora, args.cora, net.transport) if args.cora else generated()
    with td.Monitor(args.out, net) as monitor:
        score = train(graph, net, monitor, steps=args.steps, track=args.track)
    if 0 in net.local_nodes:
        print(f"test accuracy {score:.1%}")
