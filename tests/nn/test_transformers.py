"""Models of transformers and peft as they come, against one separate model for each node."""

import copy

import pytest
import torch
from peft import LoraConfig, get_peft_model
from torch.testing import assert_close
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForSequenceClassification, BatchEncoding

import torchdec as td
from tests.nn.modules import NODES, assert_nodes_equal, replicated, with_references
from tests.nn.test_shared import copies_held

SIZES = {"vocab_size": 20, "hidden_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2}
SIZES |= {"intermediate_size": 8, "max_position_embeddings": 16, "bos_token_id": 0, "eos_token_id": 0}


def build(kind="gpt2", **options):
    torch.manual_seed(0)
    maker = AutoModelForSequenceClassification if kind == "bert" else AutoModelForCausalLM
    return maker.from_config(AutoConfig.for_model(kind, **SIZES), **options).eval()


def lora(module):
    config = LoraConfig(task_type="CAUSAL_LM", r=2, fan_in_fan_out=True, init_lora_weights=False)
    return get_peft_model(module, config).eval()


def tokens(masked=True, classes=False):
    ids = torch.randint(1, 20, (NODES, 3, 6))
    mask = torch.arange(6) < torch.randint(2, 7, (NODES, 3, 1))
    labels = ids[..., 0] % 2 if classes else ids.where(mask, -100)
    return BatchEncoding(
        {"input_ids": ids, "labels": labels} | ({"attention_mask": mask.long()} if masked else {})
    )


def row(batch, nodes):
    return {name: tensor[nodes] for name, tensor in batch.items()}


@pytest.mark.parametrize(
    ("kind", "attention", "masked"),
    [
        ("gpt2", "sdpa", False),
        ("gpt2", "sdpa", True),
        ("gpt2", "eager", True),
        ("llama", "sdpa", True),
        ("bert", "sdpa", True),
    ],
)
def test_losses_and_gradients_are_those_of_separate_models(kind, attention, masked):
    model, copies = with_references(build(kind, attn_implementation=attention))
    batch = tokens(masked, classes=kind == "bert")
    output = model(**batch)
    expected = [plain(**row(batch, node)) for node, plain in enumerate(copies)]
    assert type(output) is type(expected[0])
    assert_close(output.loss, torch.stack([own.loss for own in expected]))
    (output.loss.sum() + sum(own.loss for own in expected)).backward()
    assert_nodes_equal(model, copies)


@pytest.mark.parametrize("options", [{}, {"vectorize": False}, {"chunk_size": 2}])
def test_the_cache_and_the_hidden_states_have_a_node_axis(options):
    model, copies = with_references(build(attn_implementation="eager"), **options)
    ids = tokens()["input_ids"]
    cache = model(ids[..., :4]).past_key_values
    expected = copies[3](ids[3], output_hidden_states=True)
    assert_close(model(ids[..., 4:], cache=cache).logits[3], expected.logits[:, 4:])
    for _ in range(2):
        states = model(ids, output_hidden_states=True).hidden_states
        assert_close([state[3] for state in states], list(expected.hidden_states))
    assert model.vectorized == ("vectorize" not in options)
    assert len(model.average()(ids[0], output_hidden_states=True).hidden_states) == 3


def test_lora_clients_share_the_base_and_equal_a_plain_loop():
    module, net = lora(build()), td.Network("server", NODES)
    model = td.Replicas(module, net)
    opt = td.optim.FedAvg(torch.optim.SGD(model.parameters(), lr=1.0), net, clients=2, local_steps=1)
    for _ in range(2):
        nodes, batch = opt.active_nodes, tokens()
        opt.zero_grad()
        model(**row(batch, nodes), nodes=nodes).loss.sum().backward()
        opt.step()
        module.zero_grad()
        (sum(module(**row(batch, node)).loss for node in nodes) / 2).backward()
        torch.optim.SGD(module.parameters(), lr=1.0).step()
    with opt.solution():
        assert_close(model.average().state_dict(), module.state_dict())
    assert {(p.requires_grad, copies_held(p)) for p in model.parameters()} == {(True, NODES), (False, 1)}
    assert model(**row(batch, []), nodes=[]).loss.shape == (0,)


@pytest.mark.parametrize("reentrant", [False, True])
def test_gradient_checkpointing_is_refused_and_the_remedy_gives_the_same_gradients(reentrant):
    module, batch = build().train(), tokens()
    expected = replicated(copy.deepcopy(module), vectorize=False)
    expected(**batch).loss.sum().backward()
    module.activation_checkpointing_enable({"use_reentrant": reentrant})
    with pytest.raises(RuntimeError, match=r"activation_checkpointing_disable\(\).*chunk_size=1"):
        replicated(module)(**batch)
    module.activation_checkpointing_disable()
    model = replicated(module, chunk_size=1)
    model(**batch).loss.sum().backward()
    assert_close([p.grad for p in model.parameters()], [p.grad for p in expected.parameters()])
