"""Small models, data and loops that the tests share."""

import torch
from torch import nn
from transformers import Trainer, TrainerCallback, TrainingArguments

from autodrop import AutoDropController

# Algorithm 1, loosened so that a few dozen steps hold several windows and drops.
QUICK_PAPER = {"policy": "paper", "interval": 2, "threshold": 40, "max_threshold": 60, "delay": 3, "factor": 0.5}
# Drops by half after steps 3, 4, 5 and so on.
EVERY_STEP = {"policy": "paper", "interval": 1, "threshold": 180, "delay": 1, "factor": 0.5, "min_lr": 0}
NO_DROP = {"policy": "paper", "interval": 1, "threshold": 0}
HELD = 0.75  # of the rate, from the first measurement of a run of known length


class Regressor(nn.Module):
    def __init__(self, hidden=7, dropout=0.0, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.first = nn.Linear(5, hidden)
        self.dropout = nn.Dropout(dropout)
        self.second = nn.Linear(hidden, 3)

    def forward(self, x, labels):
        prediction = self.second(self.dropout(self.first(x.to(self.first.weight.dtype)).tanh()))
        return {"loss": nn.functional.mse_loss(prediction.float(), labels), "logits": prediction}


class Normalised(Regressor):
    def __init__(self):
        super().__init__()
        self.dropout = nn.BatchNorm1d(7)


def everything(model):
    return {name: value.tolist() for name, value in model.state_dict().items()}


def batch(step, size=4):
    generator = torch.Generator().manual_seed(step)
    x = torch.randn(size, 5, generator=generator)
    return {"x": x, "labels": x[:, :3] + torch.randn(size, 3, generator=generator)}


def rows(count=40):
    data = batch(0, count)
    return [{"x": x, "labels": labels} for x, labels in zip(data["x"], data["labels"], strict=True)]


def flat(model):
    return torch.cat([p.detach().cpu().double().flatten() for p in model.parameters() if p.requires_grad]).numpy()


def events(history, kind="drop"):
    return [record["step"] for record in history if record["event"] == kind]


def angles(history):
    return [record["angle"] for record in history]


class Loop:
    """A plain PyTorch loop whose batches depend only on the step."""

    def __init__(self, model=None, optimizer=None, lr=0.1, **options):
        self.model = model or Regressor()
        self.optimizer = optimizer or torch.optim.SGD(self.model.parameters(), lr=lr, momentum=0.5)
        self.scheduler = options.get("scheduler")
        self.controller = AutoDropController(self.model, self.optimizer, **options)
        self.step = 0
        self.used_rates = []
        self.before_controller = []
        self.optimizer.register_step_post_hook(
            lambda optimizer, *_: self.used_rates.append([float(group["lr"]) for group in optimizer.param_groups])
        )

    def rehearse(self):
        def train_step(rows):
            (loss := self.model(**{name: value.to(device) for name, value in rows.items()})["loss"]).backward()
            self.optimizer.step()
            self.optimizer.zero_grad()
            return loss

        device = next(self.model.parameters()).device
        self.controller.rehearse(train_step, [batch(self.step + step) for step in range(100)])
        return self

    def run(self, steps):
        device = next(self.model.parameters()).device
        for _ in range(steps):
            self.model(**{name: value.to(device) for name, value in batch(self.step).items()})["loss"].backward()
            self.optimizer.step()
            self.before_controller.append(flat(self.model))
            if self.scheduler is not None:
                self.scheduler.step()
            self.controller.step()
            self.optimizer.zero_grad()
            self.step += 1
        return self

    @property
    def rates(self):
        return [rates[0] for rates in self.used_rates]


class Puppet:
    """Weights that go wherever a test puts them."""

    def __init__(self, start, dtype=torch.float32, lr=0.1, momentum=0.0, is_adam=False, **options):
        self.model = nn.ParameterDict({"w": torch.as_tensor(start).to(dtype).clone()})
        self.optimizer = torch.optim.SGD(self.model.parameters(), lr=lr, momentum=momentum)
        if is_adam:
            self.optimizer = torch.optim.AdamW(self.model.parameters(), lr=lr, betas=(momentum, 0.999))
        self.controller = AutoDropController(self.model, self.optimizer, **options)

    def move_to(self, point):
        self.model["w"].data.copy_(torch.as_tensor(point))
        self.optimizer.step()
        self.controller.step()
        return flat(self.model)


def stage_measurements(controller, stage):
    """The controller's rules get `stage(measurement)` in place of each measurement."""
    meter = controller._attachment.run.meter
    measure = meter.measure

    def staged(*args, **kwargs):
        measurement, change = measure(*args, **kwargs)
        return stage(measurement), change

    meter.measure = staged


class Recorder(TrainerCallback):
    """The rates that each step used, and the weights after it but before AutoDrop's turn."""

    def __init__(self):
        self.rates, self.points = [], []

    def on_train_begin(self, args, state, control, model, **_):
        self.rates, self.points = [], [flat(model)]

    def on_optimizer_step(self, args, state, control, model, optimizer, **_):
        self.rates.append(optimizer.param_groups[0]["lr"])
        self.points.append(flat(model))


class RunsOutOfMemory(TrainerCallback):
    """Once, after that step."""

    def __init__(self, step):
        self.step = step

    def on_step_end(self, args, state, control, **_):
        if state.global_step == self.step:
            self.step = None
            raise RuntimeError("CUDA out of memory.")


def make_trainer(output_dir, callbacks, model=None, data=None, trainer_class=Trainer, trainer_options=(), **arguments):
    defaults = {
        "max_steps": 30,
        "per_device_train_batch_size": 4,
        "learning_rate": 0.05,
        "logging_steps": 1,
        "save_strategy": "no",
        "report_to": "none",
        "disable_tqdm": True,
        "use_cpu": True,
    }
    trainer_options = dict(trainer_options)
    return trainer_class(
        None if "model_init" in trainer_options else model or Regressor(),
        TrainingArguments(str(output_dir), **{**defaults, **arguments}),
        train_dataset=rows() if data is None else data,
        eval_dataset=rows(8),
        callbacks=callbacks,
        **trainer_options,
    )


def logged(trainer, key):
    return [entry[key] for entry in trainer.state.log_history if key in entry]


def sgd(rates=(0.1,), momentum=0.5):
    """A model and its optimizer, with one group or a group for each layer."""
    model = Regressor()
    parts = [model] if len(rates) == 1 else [model.first, model.second]
    groups = [{"params": part.parameters(), "lr": lr} for part, lr in zip(parts, rates, strict=True)]
    return model, torch.optim.SGD(groups, momentum=momentum)


def train(model, optimizer, steps, *after_each):
    """Calls each of `after_each` with the step's index. Returns every group's rate at each step."""
    rates = []
    for step in range(steps) if isinstance(steps, int) else steps:
        optimizer.zero_grad()
        model(**batch(step))["loss"].backward()
        optimizer.step()
        rates.append([float(group["lr"]) for group in optimizer.param_groups])
        for action in after_each:
            action(step)
    return rates


def stepping(*steppers):
    return lambda _: [stepper.step() for stepper in steppers]
