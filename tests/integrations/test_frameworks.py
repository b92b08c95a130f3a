"""Trainer, Accelerate, Lightning and Fabric on four gloo ranks, in one launch."""

import copy
import gc
import shutil
import warnings
from functools import partial
from unittest import mock

import lightning
import peft
import pytest
import torch
import torch.distributed as dist
from accelerate import Accelerator
from accelerate.utils import ProjectConfiguration
from lightning.fabric.plugins import MixedPrecision as FabricPrecision
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, WeightAveraging
from lightning.pytorch.plugins import MixedPrecision
from torch.testing import assert_close
from torch.utils.data import DataLoader
from transformers import EarlyStoppingCallback, GPT2Config, GPT2LMHeadModel, Trainer

import torchdec as td
from tests.integrations import scripts
from tests.integrations.problem import (
    METHODS,
    NODES,
    ROWS,
    Model,
    adamw,
    mean_model,
    moments,
    recurrence,
    values,
)
from tests.integrations.scripts import ITEMS, SCRIPTS, Module, arguments, fit, lightning_trainer
from tests.optim.deep.models import vector
from tests.ranks import on_ranks, shared_folder
from torchdec.integrations import loops
from torchdec.integrations.accelerate import prepare
from torchdec.integrations.lightning import FabricGossipStrategy, GossipStrategy
from torchdec.integrations.transformers import GossipTrainer

on_four = partial(on_ranks, ranks=NODES)
close = partial(assert_close, rtol=0, atol=2e-6)
TOKENS = [
    {"input_ids": x, "labels": x}
    for x in torch.randint(50, (32, 8), generator=torch.Generator().manual_seed(0))
]


def gpt():
    torch.manual_seed(0)
    return GPT2LMHeadModel(
        GPT2Config(n_layer=1, n_embd=16, n_head=2, vocab_size=50, bos_token_id=0, eos_token_id=0)
    )


def new_fabric(strategy, **options):
    fabric = lightning.Fabric(accelerator="cpu", devices=NODES, strategy=strategy, **options)
    fabric.launch()
    return fabric


def new_accelerator():
    scripts.reset_accelerate()
    return Accelerator(cpu=True)


def ranks_recurrences():
    return {
        (name, method): run(shared_folder(), 2, **METHODS[method])
        for name, run in SCRIPTS.items()
        for method in METHODS
    }


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SCRIPTS)
def test_training_follows_the_recurrence_and_shows_the_mean(name, method):
    runs = [results[name, method] for results in on_four(ranks_recurrences)]
    assert len(torch.cat([x for run in runs for x in run.seen[:6]]).unique(dim=0)) == len(ROWS)
    nodes = recurrence([run.seen for run in runs], method)
    mean = mean_model(nodes)
    for run, node in zip(runs, nodes, strict=True):
        close(run.final, values(mean))
        close(run.saved, values(mean))
        close(getattr(run, "own", values(node)), values(node))
        assert run.scores[-1] == pytest.approx(mean(ROWS)["loss"].item(), rel=1e-5)
        assert run.rounds == {"gossip": 7, "streamed": 6, "fedavg": 1, "diloco": 3}[method]


@pytest.mark.parametrize("name", SCRIPTS)
def test_the_logger_gets_consensus_error_rounds_and_bytes(name):
    runs = [results[name, "gossip"] for results in on_four(ranks_recurrences)]
    nodes = recurrence([run.seen[:8] for run in runs], "gossip")
    rows = torch.stack([vector(p for p in node.parameters() if p.requires_grad) for node in nodes])
    (entry,) = (entry for entry in runs[0].log if entry.get("rounds") == 5)
    assert entry["bytes_sent"] == 5 * rows.nbytes
    spread = (rows - rows.mean(0)).norm(dim=1).max() / rows.mean(0).norm()
    assert entry["consensus_error"] == pytest.approx(spread.item(), rel=1e-3)


RESUMED = {
    "tracking in bfloat16": {"half": True, "wrap": partial(td.optim.Gossip, overlap=True, track=True)},
    "diloco": METHODS["diloco"],
    "streamed": METHODS["streamed"],
}


def ranks_resuming():
    results = {}
    for name, script in SCRIPTS.items():
        for case, options in RESUMED.items():
            run, folder = partial(script, dropout=0.2, **options), shared_folder()
            run(folder, 1)
            results[name, case] = run(folder, 3, resume=True), run(shared_folder(), 3)
    return results


@pytest.mark.parametrize("case", RESUMED)
@pytest.mark.parametrize("name", SCRIPTS)
def test_resuming_gives_the_unbroken_run(name, case):
    for results in on_four(ranks_resuming):
        resumed, unbroken = results[name, case]
        assert torch.equal(resumed.final, unbroken.final) and resumed.rounds == unbroken.rounds
        assert (len(resumed.seen), len(unbroken.seen)) == (12, 18)


def numbered(folder, *args, **options):
    project = ProjectConfiguration(str(folder), automatic_checkpoint_naming=True, total_limit=1)
    return scripts.accelerate(folder, *args, project=project, **options)


def ranks_kills():
    results = {}
    for name, run in {**SCRIPTS, "numbered": numbered}.items():
        run(folder := shared_folder(), 1)
        with moments(folder) as killed:
            run(folder, 2, resume=True)
        spaced = killed[:: -max(1, len(killed) // 5)]
        results[name] = [run(each, 3, resume=True) for each in spaced], run(shared_folder(), 3)
        results[name][1].left = sorted(path.name for path in folder.glob("**/nodes-0-*"))
    return results


@pytest.mark.parametrize("name", [*SCRIPTS, "numbered"])
def test_a_kill_at_any_moment_of_a_save_loses_nothing(name):
    resumed, unbroken = on_four(ranks_kills)[0][name]
    assert all(torch.equal(run.final, unbroken.final) for run in resumed)
    assert {len(run.seen) for run in resumed} == {6, 12}  # from the new save, and from the one before
    assert len(unbroken.left) == 1


def ranks_best_model():
    """LoRA, with a score that is best at the second evaluation."""
    folder, scores = shared_folder(), iter([2, 1, 3, 4, 5])
    model = peft.get_peft_model(gpt(), peft.LoraConfig(r=2, target_modules=["c_attn"], fan_in_fan_out=True))
    args = arguments(
        folder,
        max_steps=9,
        learning_rate=0.05,
        eval_strategy="steps",
        eval_steps=1,
        save_steps=1,
        load_best_model_at_end=True,
        metric_for_best_model="score",
        greater_is_better=False,
    )
    evaluated = []

    def score(_):
        evaluated.append(values(model))
        return {"score": next(scores)}

    trainer = GossipTrainer(
        model,
        args,
        train_dataset=TOKENS,
        eval_dataset=TOKENS[:4],
        compute_metrics=score,
        callbacks=[EarlyStoppingCallback(2)],
        topology="server",
        wrap=partial(td.optim.FedAvg, local_steps=1, clients=2),
    )
    trainer.train()
    if dist.get_rank() == 0:  # as many scripts end
        trainer.save_model(folder / "best")
    dist.barrier()
    stored = torch.load(next(folder.glob("checkpoint-2/nodes/nodes-0-*")))["parts"]["part_model"]["by_node"]
    reloaded = peft.PeftModel.from_pretrained(gpt(), folder / "best")
    return evaluated, values(model), values(reloaded), list(stored), args.average_tokens_across_devices


def test_trainer_stops_early_and_loads_the_best_mean():
    first = on_four(ranks_best_model)[0][0]
    for evaluated, final, reloaded, stored, users_setting in on_four(ranks_best_model):
        assert len(evaluated) == 4 and not torch.equal(evaluated[1], evaluated[3])
        assert all(torch.equal(each, first[1]) for each in (evaluated[1], final, reloaded))
        assert len(stored) == 2 and all("lora" in name for name in stored) and users_setting


def ranks_collectives():
    """After the first step, nothing involves all ranks."""
    args = arguments(shared_folder(), max_steps=3, save_strategy="no", torch_compile_backend="eager")
    trainer, calls = GossipTrainer(gpt(), args, train_dataset=TOKENS), []
    names = ("all_reduce", "all_gather", "all_gather_into_tensor", "broadcast", "barrier")
    spies = {name: mock.Mock(wraps=getattr(dist, name)) for name in names}
    trainer.model.lm_head.register_forward_hook(
        torch.compiler.disable(lambda *_: calls.append(sum(spy.call_count for spy in spies.values())))
    )
    with mock.patch.multiple(dist, **spies), torch.compiler.set_stance("force_eager"):
        trainer.train()
        first = values(trainer.model)
        trainer.train()
    return calls[2] - calls[1], type(trainer.model_wrapped).__name__, first, values(trainer.model)


def test_a_compiled_trainer_never_gathers_all_ranks_and_trains_again():
    results = on_four(ranks_collectives)
    for collectives, wrapper, first, second in results:
        assert (collectives, wrapper) == (0, "OptimizedModule")
        assert torch.equal(second, results[0][3]) and not torch.equal(first, second)


def ranks_moving_from_ddp():
    folder = shared_folder()
    Trainer(Model(), arguments(folder, max_steps=2, save_steps=2), train_dataset=ITEMS).train()
    dist.barrier()
    trainer = GossipTrainer(Model(), arguments(folder, max_steps=4, save_steps=2), train_dataset=ITEMS)
    with pytest.warns(UserWarning, match="every node goes on from the saved model"):
        trainer.train(True)
    dist.barrier()
    ring = partial(GossipTrainer, args=arguments(folder, max_steps=5), train_dataset=ITEMS, topology="ring")
    with pytest.raises(ValueError, match=r"another graph.*move .*nodes away"):
        ring(Model()).train(True)
    if dist.get_rank() == 0:
        shutil.rmtree(folder / "checkpoint-4" / "nodes")
    dist.barrier()
    with pytest.warns(UserWarning, match="is missing"):
        (moved := ring(Model())).train(True)
    back = Trainer(Model(), arguments(folder, max_steps=6, save_strategy="no"), train_dataset=ITEMS)
    (folder / "checkpoint-9").mkdir(exist_ok=True)
    back.train(str(folder / "checkpoint-4"))
    cut = ring(Model(), args=arguments(folder, max_steps=6, save_strategy="no"))
    with pytest.warns(UserWarning, match=r"cut short: resuming from .*checkpoint-5"):
        cut.train(str(folder / "checkpoint-9"))
    return [int(next(iter(each.optimizer.state.values()))["step"]) for each in (trainer, moved, back, cut)]


def test_checkpoints_move_between_ddp_and_gossip_with_their_optimizer():
    assert on_four(ranks_moving_from_ddp) == [[4, 5, 6, 6]] * NODES


class Adversaries(lightning.LightningModule):
    """Two optimizers that take turns. After the first step they only mix."""

    def __init__(self):
        super().__init__()
        self.automatic_optimization, self.players = False, torch.nn.ModuleList([Model(), Model()])

    def training_step(self, x):
        for player, optimizer in zip(self.players, self.optimizers(), strict=True):
            self.toggle_optimizer(optimizer)
            if optimizer.steps == 0:
                self.manual_backward(player(x)["loss"])
            optimizer.step(), optimizer.zero_grad()
            self.untoggle_optimizer(optimizer)
        self.own = vector(self.parameters())

    def configure_optimizers(self):
        return [adamw(player.parameters()) for player in self.players]


def ranks_two_optimizers():
    fit(lightning_trainer(GossipStrategy(), max_steps=6, limit_val_batches=0), module := Adversaries())
    return module.own, vector(module.players[0].parameters())


def test_two_optimizers_each_reach_consensus_in_lightning():
    results = on_four(ranks_two_optimizers)
    for own, _ in results:
        close(own, results[0][0])
    assert not torch.allclose(results[0][1], vector(Model(seed=0).parameters()))


def ranks_lightning_callbacks():
    folder, module = shared_folder(), Module()
    best = ModelCheckpoint(folder, monitor="score", save_on_train_epoch_end=False, save_last="link")
    callbacks = [best, EarlyStopping("score", min_delta=10, patience=2), WeightAveraging()]
    trainer = lightning_trainer(GossipStrategy(), max_epochs=9, callbacks=callbacks, num_sanity_val_steps=0)
    fit(trainer, module)
    during = list(module.scores)
    with warnings.catch_warnings(action="ignore"):
        trainer.validate(module, DataLoader(ROWS), ckpt_path="best", verbose=False)
    stored = [torch.load(path)["parts"]["part_model_0"]["by_node"] for path in folder.glob("*.nodes/*/*.pt")]
    assert len({values(each).sum().item() for each in stored}) == NODES  # although the mean was on show
    return during, module.scores[-1], sorted(path.name for path in folder.iterdir())


def test_lightning_stops_early_and_loads_the_best_mean_of_a_moving_average():
    results = on_four(ranks_lightning_callbacks)
    for during, best, files in results:
        assert during == results[0][0] and len(during) == 3 and best == pytest.approx(min(during))
        assert files == ["epoch=2-step=18.ckpt", "epoch=2-step=18.ckpt.nodes", "last.ckpt"]


def ranks_saving_after_fit():
    folder, finals = shared_folder(), []
    for epochs, path in ((2, None), (1, None), (2, folder / "1.ckpt")):
        fit(
            trainer := lightning_trainer(GossipStrategy(), max_epochs=epochs),
            module := Module(),
            ckpt_path=path,
        )
        trainer.save_checkpoint(folder / f"{epochs}.ckpt")
        finals.append(values(module))
    return finals


def test_a_checkpoint_saved_after_fit_resumes_exactly():
    for unbroken, _, resumed in on_four(ranks_saving_after_fit):
        assert torch.equal(unbroken, resumed)


class Overflowing(Module):
    def training_step(self, x):
        return super().training_step(x) * (torch.inf if self.global_step == dist.get_rank() else 1)


def ranks_float16():
    """Each rank overflows at another step."""
    precision = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=4.0))
    trainer = lightning_trainer(GossipStrategy(), max_steps=5, gradient_clip_val=0.5, plugins=precision)
    fit(trainer, module := Overflowing())
    fabric = new_fabric(
        FabricGossipStrategy(), plugins=FabricPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 4.0))
    )
    model, optimizer = fabric.setup(model := Model(), adamw(model.parameters()))
    for step in range(5):
        fabric.backward(model(ROWS)["loss"] * (torch.inf if step == dist.get_rank() else 1))
        fabric.clip_gradients(model, optimizer, max_norm=0.5, error_if_nonfinite=False)
        optimizer.step(), optimizer.zero_grad()
    pairs = (trainer.optimizers[0], module), (optimizer, model)
    return [
        (o.steps, int(next(iter(o.state.values()))["step"]), bool(values(m).isfinite().all()))
        for o, m in pairs
    ]


def test_an_overflow_with_clipping_skips_one_update_and_no_exchange():
    assert on_four(ranks_float16) == [[(5, 4, True)] * 2] * NODES


def ranks_own_loop():
    accelerator, folder, x = new_accelerator(), shared_folder(), TOKENS[dist.get_rank()]["input_ids"][None]
    model, optimizer = prepare(accelerator, model := gpt(), adamw(model.parameters()))
    model(x, labels=x).loss.backward()
    optimizer.step()
    own, mean, twin = values(model), accelerator.net.averaged(model.eval()), copy.deepcopy(model)
    with torch.no_grad():
        assert torch.equal(model(x).logits, mean(x).logits) and not torch.equal(
            twin(x).logits, mean(x).logits
        )
        assert torch.equal(model.generate(x, max_new_tokens=3), mean.generate(x, max_new_tokens=3))
        accelerator.unwrap_model(model).save_pretrained(folder, is_main_process=accelerator.is_main_process)
        dist.barrier()
        assert torch.equal(values(GPT2LMHeadModel.from_pretrained(folder)), values(mean))
        assert torch.equal(values(model), own)
        model.lm_head.weight.data.zero_()  # as when the best weights are loaded
        assert not model(x).logits.any()
    optimizer.step()
    waiting = model(x, labels=x).loss
    with torch.no_grad():
        model(x)
    waiting.backward()
    optimizer.step()
    with (
        mock.patch.object(loops, "PATIENCE", 0.1),
        warnings.catch_warnings(record=True) as said,
        torch.no_grad(),
    ):
        if accelerator.is_main_process:
            model(x)
            accelerator.save_state(folder / "alone")
        dist.barrier()
        with accelerator.net.averaging(model):
            if accelerator.is_main_process:
                model(x)
    optimizer.step()
    with mock.patch.object(loops, "PATIENCE", 2), warnings.catch_warnings(action="ignore"), torch.no_grad():
        if accelerator.is_main_process:  # the others wait for it in save_state
            model(x)
        accelerator.save_state(folder / "together")
    assert (folder / "together" / "nodes").exists()
    accelerator.free_memory()
    prepare(accelerator, model := Model(), adamw(model.parameters()))
    accelerator.load_state(accelerator.save_state(folder / "next"))
    stored = torch.load(next(folder.glob("next/nodes/nodes-0-*")))["parts"]
    assert list(stored) == ["part_model_0", "part_optimizer_0"]
    return [str(each.message) for each in said]


def test_a_loop_of_ones_own_gets_the_mean_and_one_rank_alone_a_warning():
    first, *others = on_four(ranks_own_loop)
    assert [words.split(" within")[0] for words in first] == [
        f"not every rank came to {x}" for x in ("evaluate", "save the state")
    ]
    assert others == [[]] * 3


def ranks_ddp_left_in_place():
    def gossip(model):
        return td.optim.Gossip(adamw(model.parameters()), td.Network("one-peer-exponential"))

    def by_hand(model, optimizer):
        model(ROWS)["loss"].backward()
        optimizer.step()

    class Own(Module):
        def configure_optimizers(self):
            return gossip(self)

    def trainer(kind):
        args = arguments(shared_folder(), max_steps=1, save_strategy="no")
        kind(model := Model(), args, train_dataset=ITEMS, optimizers=(gossip(model), None)).train()

    runs = {
        "trainer": (partial(trainer, Trainer), partial(trainer, GossipTrainer)),
        "accelerate": [
            lambda ready=ready: by_hand(*ready(new_accelerator(), model := Model(), gossip(model)))
            for ready in (Accelerator.prepare, prepare)
        ],
        "lightning": [
            lambda s=s: fit(lightning_trainer(s, max_steps=1), Own()) for s in ("ddp", GossipStrategy())
        ],
        "fabric": [
            lambda s=s: by_hand(*new_fabric(s).setup(model := Model(), gossip(model)))
            for s in ("ddp", FabricGossipStrategy())
        ],
    }
    warned = {}
    for name, pair in runs.items():
        for run in pair:
            with warnings.catch_warnings(record=True, action="always") as said:
                run()
            warned.setdefault(name, []).append(
                any("still wrapped in Dist" in str(each.message) for each in said)
            )
    return warned


def test_a_ddp_wrapper_is_warned_of_and_the_integration_is_the_remedy():
    assert on_four(ranks_ddp_left_in_place) == [{name: [True, False] for name in SCRIPTS}] * NODES


def ranks_frozen_ddp():
    model = torch.nn.parallel.DistributedDataParallel(Model())
    optimizer = td.optim.Gossip(adamw(model.parameters()), td.Network("one-peer-exponential"))
    gc.collect()
    gc.freeze()
    model(ROWS)["loss"].backward()
    with warnings.catch_warnings(record=True, action="always") as said:
        optimizer.step()
    return any("still wrapped in Dist" in str(each.message) for each in said)


def test_a_ddp_wrapper_is_known_after_the_script_has_frozen_the_garbage_collector():
    assert all(on_four(ranks_frozen_ddp))


def ranks_frozen_fabric():
    logger = mock.Mock()
    fabric, model = new_fabric(FabricGossipStrategy(), loggers=[logger]), Model()
    gc.collect()
    gc.freeze()
    model, optimizer = fabric.setup(model, adamw(model.parameters()))
    fabric.backward(model(ROWS)["loss"])
    optimizer.step()
    return [sorted(call.kwargs["metrics"]) for call in logger.log_metrics.call_args_list]


def test_so_is_a_fabric_and_its_logger():
    assert on_four(ranks_frozen_fabric)[0] == [["bytes_sent", "consensus_error", "rounds"]]


def ranks_proxy():
    fabric, model = new_fabric("ddp"), Model()
    real = td.optim.FedAvg(adamw(model.parameters()), td.Network("server"), local_steps=2, clients=2)
    proxy = fabric.setup_optimizers(real)
    for _ in range(3):
        model(ROWS + dist.get_rank())["loss"].backward()
        proxy.step(), proxy.zero_grad()
    assert proxy.steps == 3 and torch.equal(proxy.active_nodes, real.active_nodes)
    with proxy.solution():
        served = vector(model.head.parameters())
    td.save(folder := shared_folder(), real.net, optimizer=proxy)
    proxy.restart()
    assert real.steps == 0
    td.load(folder, real.net, optimizer=proxy)
    return served, real.steps


def test_a_proxy_acts_on_the_optimizer_behind_it():
    results = on_four(ranks_proxy)
    assert all(torch.equal(served, results[0][0]) and steps == 3 for served, steps in results)


def ranks_refusals():
    with pytest.raises(TypeError, match="wrap returned a AdamW"):
        prepare(
            new_accelerator(),
            model := Model(),
            adamw(model.parameters()),
            wrap=lambda optimizer, _: optimizer,
        )
    with pytest.raises(ValueError, match=r"among 4 process.*has 8 node"):
        prepare(new_accelerator(), Model(), topology=td.Network("ring", 8))
    with pytest.raises(ValueError, match="server"):
        prepare(new_accelerator(), model, adamw(model.parameters()), wrap=td.optim.FedAvg)
    with pytest.raises(ValueError, match="ddp_comm_hook shapes DDP's all-reduce"):
        GossipStrategy(ddp_comm_hook=print)
    with pytest.raises(RuntimeError, match=r"after fabric.launch"):
        _ = FabricGossipStrategy().net
    fabric, path = new_fabric(FabricGossipStrategy()), shared_folder() / "state.ckpt"
    state = dict(
        zip(("model", "optimizer"), fabric.setup(model := Model(), adamw(model.parameters())), strict=True)
    )
    with pytest.raises(ValueError, match="use a local folder"):
        fabric.save("memory://state.ckpt", state)
    fabric.save(path, state)
    with pytest.raises(ValueError, match=r"call fabric.setup before loading"):
        fabric.load(path, {"model": model, "optimizer": adamw(model.parameters())})
    return True


def test_what_cannot_work_is_refused():
    assert all(on_four(ranks_refusals))
