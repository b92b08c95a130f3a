"""Flower's side of benchmarks/federated_speed.py, which starts it. Prints the seconds of each round."""

import json
import socket
import sys
import time
from itertools import pairwise

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from flwr.simulation import run_simulation

CLIENTS, ROUNDS = map(int, sys.argv[1:])
client, server, ends = ClientApp(), ServerApp(), []


@client.train()
def train(message, context):
    """No work at all: the model goes back as it came."""
    reply = {"arrays": message.content["arrays"], "metrics": MetricRecord({"num-examples": 16})}
    return Message(RecordDict(reply), reply_to=message)


@server.main()
def serve(grid, context):
    model = ArrayRecord([np.zeros(shape, np.float32) for shape in ((64, 64), 64, (10, 64), 10)])
    strategy = FedAvg(fraction_evaluate=0.0, min_train_nodes=CLIENTS, min_available_nodes=CLIENTS)
    strategy.start(grid, model, ROUNDS, evaluate_fn=lambda *_: ends.append(time.perf_counter()))


if __name__ == "__main__":
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("this must run in a network namespace that has only loopback")
    run_simulation(
        server, client, CLIENTS, backend_config={"client_resources": {"num_cpus": 1, "num_gpus": 0}}
    )
    print(json.dumps([later - earlier for earlier, later in pairwise(ends)]))
