"""The probe that the callback makes from a Trainer's own data and loss."""

import random
from collections import defaultdict

import datasets
import numpy as np
import pytest
import torch
from helpers import Normalised, Recorder, Regressor, everything, flat, logged, make_trainer, rows
from searching import probe_of, settled
from transformers import Trainer, default_data_collator

from autodrop import AutoDrop

STEPS = 100


def numbered(count=400):
    return [{**row, "row": index} for index, row in enumerate(rows(count))]


class Watched(Trainer):
    """Keeps counts and metrics as TRL's trainers do. It notes what it sees in `seen`, which is not its own."""

    def __init__(self, *args, seen, **kwargs):
        super().__init__(*args, **kwargs)
        self.note = lambda kind, value: seen[kind].append(value)
        self.tokens, self.metrics, self.total = 0, {"train": defaultdict(list)}, torch.zeros(())

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        kind = "trained" if torch.is_grad_enabled() else "scored"
        self.note(kind, inputs.pop("row").tolist())
        self.note(f"{kind} inputs", inputs["x"].tolist())
        self.tokens += 1
        self.total += 1
        self.state.num_input_tokens_seen += 1
        self.metrics["train"]["calls"].append(1)
        self.log({"inside": 1})
        inputs["x"].mul_(2)
        return 10 * super().compute_loss(model, inputs)


class NoisyCollator:
    def __init__(self):
        self.generator = torch.Generator().manual_seed(0)

    def __call__(self, features):
        batch = default_data_collator(features)
        noise = torch.rand((), generator=self.generator) + torch.rand(()) + random.random() + np.random.rand()
        return {**batch, "x": batch["x"] + 0.01 * noise}


class Stream(torch.utils.data.IterableDataset):
    """It goes on from where it was left, as a reader of one long file does."""

    def __init__(self):
        self.rows, self.position = numbered(900), 0

    def __iter__(self):
        while self.position < len(self.rows):
            self.position += 1
            yield self.rows[self.position - 1]


def hub_stream():
    plain = [{name: torch.as_tensor(value).tolist() for name, value in row.items()} for row in numbered(900)]
    return datasets.Dataset.from_list(plain).to_iterable_dataset().shuffle(seed=1, buffer_size=50)


def train(folder, data, callbacks, collator=default_data_collator, resume=None, **arguments):
    seen = defaultdict(list)
    arguments = {"max_steps": STEPS, "learning_rate": 0.01, "remove_unused_columns": False, **arguments}
    options = {"seen": seen, "data_collator": collator}
    trainer = make_trainer(folder, callbacks, Regressor(dropout=0.1), data, Watched, options, **arguments)
    trainer.train(resume_from_checkpoint=resume)
    return trainer, seen


@pytest.mark.parametrize("accumulation", [1, 2])
@pytest.mark.parametrize("data", [numbered, Stream, hub_stream])
def test_scoring_leaves_no_trace(tmp_path, data, accumulation, warned):
    plain, expected = train(tmp_path, data(), [], NoisyCollator(), gradient_accumulation_steps=accumulation)
    callback = AutoDrop()
    trainer, seen = train(tmp_path, data(), [callback], NoisyCollator(), gradient_accumulation_steps=accumulation)
    assert "search" not in warned()
    assert seen["trained inputs"] == expected["trained inputs"]
    assert (trainer.tokens, trainer.total, trainer.metrics) == (plain.tokens, plain.total, plain.metrics)
    assert trainer.state.num_input_tokens_seen == plain.state.num_input_tokens_seen
    assert len(logged(trainer, "inside")) == len(logged(plain, "inside"))
    assert vars(trainer).keys() - {"create_model_card"} == vars(plain).keys()

    size, scores = 6 * accumulation, len(seen["scored"]) // (6 * accumulation)
    assert scores > 4
    assert seen["scored inputs"] == seen["scored inputs"][:size] * scores


@pytest.mark.parametrize("accumulation", [1, 2])
def test_the_search_does_not_train_on_its_probe(tmp_path, accumulation):
    callback = AutoDrop()
    _, seen = train(tmp_path, numbered(), [callback], gradient_accumulation_steps=accumulation)
    trained = seen["trained"][: settled(callback.history)["step"] * accumulation]
    assert not set(np.ravel(trained)) & set(np.ravel(seen["scored"]))


@pytest.mark.parametrize("data", [Stream, hub_stream])
def test_a_streams_first_batches_are_its_probe_and_teach_the_model_nothing(tmp_path, data, warned):
    class Moments(Recorder):
        def on_step_begin(self, args, state, control, optimizer, **_):
            if state.global_step == 6:
                self.moments = [value for state in optimizer.state.values() for value in state.values()]
                self.are_zero = not any(value.any() for value in self.moments)

    recorder = Moments()
    _, seen = train(tmp_path, data(), [recorder, AutoDrop()])
    assert seen["scored"][:6] == seen["trained"][:6]
    assert np.array_equal(recorder.points[6], recorder.points[0])
    assert recorder.moments and recorder.are_zero
    assert "rate zero" not in warned()


def test_the_score_is_the_trainers_own_loss(tmp_path):
    callback = AutoDrop()
    data = numbered()
    _, seen = train(tmp_path, data, [callback])
    model = Regressor().eval()
    x, labels = (torch.stack([data[row][key] for row in np.ravel(seen["scored"][:6])]) for key in ("x", "labels"))
    assert f"loss was {10 * model(2 * x, labels)['loss']:.4g} at first" in settled(callback.history)["reason"]


def test_a_stream_that_can_be_read_only_once_is_left_alone(tmp_path, warned):
    class Once(torch.utils.data.IterableDataset):
        def __init__(self):
            self.rows = (row for row in numbered(900))

        def __iter__(self):
            return self.rows

    trainer, seen = train(tmp_path, Once(), [AutoDrop()], warmup_steps=10)
    assert np.ravel(seen["trained"]).tolist() == list(range(4 * STEPS))
    assert logged(trainer, "learning_rate")[:12] == pytest.approx([0.001 * min(step, 10) for step in range(12)])
    assert "cannot search for the rate" in warned() and "cannot pickle 'generator'" in warned()


@pytest.mark.parametrize("data", [numbered, lambda: numbered(40), hub_stream], ids=["rows", "few rows", "stream"])
def test_resume_is_exact_with_random_collation(tmp_path, data):
    def collate(features):
        """Only the probe's batches are random: Trainer itself would not repeat such a batch after a resume."""
        batch = default_data_collator(features)
        return {**batch, "x": batch["x"] + (torch.rand(()) if torch.initial_seed() == 0 else 0)}

    arguments = {"collator": collate, "learning_rate": 1.0, "warmup_steps": 10}
    callback = AutoDrop()
    whole, _ = train(tmp_path, data(), [callback], save_strategy="steps", save_steps=4, **arguments)
    assert settled(callback.history)["step"] > 12
    for step in (4, 12, 16):
        again = AutoDrop()
        trainer, _ = train(
            tmp_path / "again", data(), [again], resume=str(tmp_path / f"checkpoint-{step}"), **arguments
        )
        assert again.history == callback.history
        assert everything(trainer.model) == everything(whole.model)


def test_a_checkpoint_with_no_tensors_ends_the_search_in_words(tmp_path, warned):
    arguments = {"max_steps": STEPS, "learning_rate": 0.01, "save_only_model": True}
    make_trainer(tmp_path, [AutoDrop], save_strategy="steps", save_steps=8, **arguments).train()
    trainer = make_trainer(tmp_path, [AutoDrop], **arguments)
    trainer.train(resume_from_checkpoint=str(tmp_path / "checkpoint-8"))
    assert "its copy of the weights is lost" in warned()
    assert max(logged(trainer, "learning_rate")[10:]) == pytest.approx(0.01)


def test_a_users_own_probe_replaces_it(tmp_path):
    model = Normalised()
    expected = probe_of(Normalised())().item()
    callback = AutoDrop(probe=probe_of(model))
    make_trainer(tmp_path, [callback], model, max_steps=STEPS).train()
    assert f"loss was {expected:.4g} at first" in settled(callback.history)["reason"]


def test_find_lr_makes_up_for_too_low_a_rate(tmp_path):
    losses = {}
    for name, callbacks in {"linear": [], "autodrop": [AutoDrop(find_lr=True)]}.items():
        trainer = make_trainer(tmp_path, callbacks, data=rows(1200), max_steps=300, learning_rate=1e-4, warmup_steps=30)
        trainer.train()
        losses[name] = trainer.evaluate(trainer.train_dataset)["eval_loss"]
    assert losses["autodrop"] < 0.7 * losses["linear"]
    assert np.isfinite(flat(trainer.model)).all()
