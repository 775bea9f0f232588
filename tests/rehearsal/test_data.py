"""The data is read once, and the run gets every batch as it would have."""

import gc
import weakref
from collections import deque

import datasets
import numpy as np
import pytest
import torch
from helpers import Regressor, rows
from rehearsing import FAR_TOO_HIGH, TRIAL_STEPS, StopsAfter, assert_invariant, trained
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate
from transformers import Trainer, TrainerCallback

from autodrop import AutoDrop, summarize
from autodrop.rehearsal import batches


class Queue(IterableDataset):
    def __init__(self, count=900):
        self.rows = deque(rows(count))

    def __iter__(self):
        while self.rows:
            yield self.rows.popleft()


class Generator(IterableDataset):
    def __init__(self):
        self.rows = (row for row in rows(900))

    def __iter__(self):
        return self.rows


class ShortStream(IterableDataset):
    def __iter__(self):
        return iter(rows(50))


class Counted(Dataset):
    def __init__(self, count=900):
        self.rows, self.reads = rows(count), []

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        self.reads.append(index)
        return self.rows[index]


def hub_stream():
    plain = [{name: value.tolist() for name, value in row.items()} for row in rows(900)]
    return datasets.Dataset.from_list(plain).to_iterable_dataset().shuffle(seed=1, buffer_size=50)


class NotesTheEnd(Trainer):
    """Metrics that are gathered at the end of the data lose their padding."""

    ends = ()

    def compute_loss(self, *args, **kwargs):
        self.ends += (self.accelerator.gradient_state.end_of_dataloader,)
        return super().compute_loss(*args, **kwargs)


def running(data, **arguments):
    arguments = {"trainer_class": NotesTheEnd, **arguments}
    return lambda folder, callback, rate: trained(
        folder, [callback, StopsAfter(30)], Regressor(40, dropout=0.1), data(), learning_rate=rate, **arguments
    )


@pytest.mark.parametrize("accumulation", [1, 3])
@pytest.mark.parametrize(
    "data",
    [Queue, Generator, ShortStream, hub_stream, Counted, lambda: Counted(50), lambda: Counted(8)],
    ids=["queue", "generator", "short stream", "hub stream", "rows", "short epoch", "one batch"],
)
def test_kinds_of_data(tmp_path, data, accumulation):
    def look(trainer):
        return trainer.ends, getattr(trainer.train_dataset, "reads", None)

    assert assert_invariant(tmp_path, running(data, gradient_accumulation_steps=accumulation), 30.0, look) < 1


@pytest.mark.slow
@pytest.mark.parametrize("are_persistent", [False, True])
def test_workers_alone_read_the_rows(tmp_path, are_persistent):
    loading = {"dataloader_num_workers": 2, "dataloader_persistent_workers": are_persistent}
    found = assert_invariant(tmp_path, running(lambda: Counted(160), **loading), look=lambda t: t.train_dataset.reads)
    assert found < 0.2


def test_a_plain_iterable_that_fills_one_buffer_again_and_again(tmp_path):
    class Endless:
        def __len__(self):
            return 9

        def __iter__(self):
            buffer = default_collate(rows(8))
            for new in DataLoader(rows(900), 8):
                yield {name: buffer[name].copy_(values) for name, values in new.items()}

    class OwnLoader(Trainer):
        def get_train_dataloader(self):
            return Endless()

    assert assert_invariant(tmp_path, running(rows, trainer_class=OwnLoader), 30.0) < 1


def test_a_random_collator_draws_what_it_would_have(tmp_path):
    def collate(features):
        batch = default_collate(features)
        return {**batch, "x": batch["x"] + 0.01 * torch.randn(5)}

    def run(folder, callback, rate):
        return trained(folder, [callback], learning_rate=rate, trainer_options={"data_collator": collate})

    assert_invariant(tmp_path, run)


def test_a_batch_may_hold_objects_of_any_class_and_sparse_tensors(tmp_path):
    class Graph:
        def __init__(self, x):
            self.parts = {"x": x.to_sparse(), "names": np.arange(3)}

    class TakesGraphs(Regressor):
        def forward(self, x, labels):
            x.parts["names"] += 1
            return super().forward(x.parts["x"].to_dense() * x.parts["names"][0].item(), labels)

    def collate(features):
        batch = default_collate(features)
        return {**batch, "x": Graph(batch["x"])}

    def run(folder, callback, rate):
        options = {"learning_rate": rate, "trainer_options": {"data_collator": collate}}
        return trained(folder, [callback, StopsAfter(15)], TakesGraphs(40), **options)

    assert assert_invariant(tmp_path, run) < 0.1


def test_an_error_in_the_data_comes_at_its_own_step(tmp_path):
    class Corrupt(Queue):
        def __iter__(self):
            yield from rows(56)
            raise OSError("a corrupt row")

    def steps_before_it(*callbacks):
        steps = []
        counter = type("Counter", (TrainerCallback,), {"on_step_end": lambda *_, **__: steps.append(1)})
        with pytest.raises(OSError, match="a corrupt row"):
            trained(tmp_path, [*callbacks, counter], data=Corrupt())
        return len(steps)

    assert steps_before_it(AutoDrop) == steps_before_it() > 4


def test_batches_that_cannot_be_copied_keep_the_rate_and_all_their_rows(tmp_path, warned):
    class TakesAStream(Regressor):
        def forward(self, x, labels, stream):
            return super().forward(x, labels)

    def loss(callback):
        options = {"data_collator": lambda features: {**default_collate(features), "stream": (row for row in "ab")}}
        trainer = trained(tmp_path, [callback, StopsAfter(5)], TakesAStream(), trainer_options=options)
        return trainer.state.log_history[-1]["train_loss"]

    assert loss(AutoDrop()) == loss(AutoDrop(early_drop=False))
    assert "cannot search for the rate, and follows yours, because its batches cannot be copied" in warned()


@pytest.mark.parametrize(("room", "read"), [(100, TRIAL_STEPS), (6.5, 6), (2.5, 2)])
def test_those_that_wait_stay_within_their_bytes(tmp_path, monkeypatch, warned, room, read):
    class Padded(Regressor):
        def forward(self, x, labels, padding):
            return super().forward(x, labels)

    class Looks(TrainerCallback):
        def on_step_begin(self, args, state, control, **_):
            if not state.global_step:
                self.read = len(data.reads) // 8 - 1  # Accelerate reads one ahead itself

    monkeypatch.setattr(batches, "MOST_BYTES", int(room * 2**20))
    options = {"data_collator": lambda features: {**default_collate(features), "padding": torch.zeros(2**18)}}
    data, looks = Counted(), Looks()
    trained(tmp_path, [looks, AutoDrop, StopsAfter(1)], Padded(40), data, learning_rate=3.0, trainer_options=options)
    assert looks.read == read
    assert (summarize(tmp_path)["found_lr"] == FAR_TOO_HIGH) == ("do not fit" in warned()) == (read < 4)


def test_each_is_freed_once_the_run_has_had_it(tmp_path, monkeypatch):
    held, alive = weakref.WeakSet(), []
    make = batches._HeldBatch.__init__
    monkeypatch.setattr(batches._HeldBatch, "__init__", lambda self, batch: held.add(self) or make(self, batch))

    class Counts(TrainerCallback):
        def on_step_end(self, *_, **__):
            gc.collect()
            alive.append(len(held))

    trained(tmp_path, [AutoDrop, Counts, StopsAfter(TRIAL_STEPS + 1)])
    assert alive == [*range(TRIAL_STEPS - 1, -1, -1), 0]
