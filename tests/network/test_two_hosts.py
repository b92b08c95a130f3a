"""The manual's launch on two hosts of unequal size, with their own disks and Debian's /etc/hosts."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

import torchdec as td
from tests.commands import assert_same_result
from tests.ranks import ROOT
from torchdec.topology.named import hierarchical

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces need root")

LAUNCH = """
launch() {
  on $1 "$PYTHON" -m torch.distributed.run --nnodes 2 --nproc-per-node $2 --rdzv-backend c10d \
    --rdzv-endpoint host-a:29400 "${@:3}" > "$WORK/$1.out" 2> "$WORK/$1.log"
  echo $? > "$WORK/$1.status"
}
"""
KILLS = """
cat > "$WORK/worker" <<'END'
echo $$ > "$WORK/$(hostname).pid"
echo $RANK >> "$WORK/starts"
exec "$PYTHON" -m torchdec run --nodes 3 --graph hierarchical --method Gossip --model ridge \
  --tol 0 --steps 900 --out results --checkpoint-every 100 --resume --timeout 60
END
launch a 2 --max-restarts 2 --no-python bash "$WORK/worker" &
launch b 1 --max-restarts 2 --no-python bash "$WORK/worker" &
kill_at() {
  until compgen -G "$WORK/$1/results/checkpoints/step-000000[$2-9]00/manifest.json"; do
    [ -e "$WORK/a.status" ] && exit 1
    sleep 0.02
  done
  kill -9 "$(cat "$WORK/host-$1.pid")"
}
kill_at b 1
kill_at a 4
wait
"""
DOCTOR = """
ip netns exec b tc qdisc add dev vb root tbf rate 40mbit burst 32kb latency 100ms
launch a 1 -m torchdec doctor --json &
launch b 1 -m torchdec doctor --json &
wait
"""


def on_two_hosts(folder, script):
    variables = {key: value for key, value in os.environ.items() if key != "GLOO_SOCKET_IFNAME"}
    variables |= {"PYTHON": sys.executable, "PYTHONPATH": str(ROOT)}
    command = ["bash", Path(__file__).with_name("two_hosts.sh"), folder, LAUNCH + script]
    subprocess.run(command, env=variables, timeout=1800, check=False)
    logs = "\n".join(path.read_text()[-3000:] for path in folder.glob("?.log"))
    assert [path.read_text() for path in folder.glob("?.status")] == ["0\n"] * 2, logs
    return "".join(path.read_text() for path in folder.glob("?.out"))


def test_a_kill_on_either_host_costs_one_restart_and_the_results_arrive(tmp_path):
    said = on_two_hosts(tmp_path, KILLS)
    assert sorted((tmp_path / "starts").read_text().split()) == sorted("012" * 3)
    host = re.search(r"results +results on host-(.)", said)[1]
    assert (
        re.search("resumed from step [4-8]00", said) and (tmp_path / host / "results" / "model.pt").exists()
    )
    rounds = hierarchical(3, host_size=[2, 1] if host == "a" else [1, 2])
    graphs = [nx.from_scipy_sparse_array(graph.adjacency.T, create_using=nx.DiGraph) for graph in rounds]
    alone = td.train("digits", graph=graphs, method="Gossip", model="ridge", tol=0, steps=900, progress=False)
    assert_same_result(
        json.loads((tmp_path / host / "results" / "result.json").read_text()), alone.summary, rel=1e-8
    )
    assert [len(list(tmp_path.glob(f"{each}/results/checkpoints/*"))) for each in "ab"] == [2, 2]


def test_the_doctor_sees_the_hosts_their_disks_and_their_link(tmp_path):
    report = json.loads(on_two_hosts(tmp_path, DOCTOR))
    found = {each["name"]: each for each in report["findings"]}
    assert report["ok"] and found["ranks"]["found"] == "2, as 1 + 1 on 2 host(s); all reach each other"
    assert set(found["interface"]["found"].split("; ")) == {"va on host-a", "vb on host-b"}
    assert "not shared" in found["output"]["found"] and "shared file system" in found["output"]["advice"]
    assert (
        0 < float(found["bandwidth"]["found"].split()[0]) <= 45 and "period" in found["bandwidth"]["advice"]
    )
    assert not list(tmp_path.glob("?/*"))
