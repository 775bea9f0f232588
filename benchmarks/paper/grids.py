"""Which runs make each table, and what the paper found."""

from dataclasses import dataclass

from .training import HEED_WARNING

SEEDS = (0, 1, 2, 3)
RESNET18 = "cifar10-resnet18"
IMAGENET = "imagenet-resnet18"
# Test error in percent, as mean and deviation: of the baseline, and of Algorithm 1 at each factor.
TABLE_1_FACTORS = (0.1, 0.2, 0.5)
TABLE_1 = {
    RESNET18: ("4.87 ± 0.085", "5.07 ± 0.465", "4.61 ± 0.173", "4.71 ± 0.111"),
    "cifar10-wrn28x10": ("3.77 ± 0.05", "3.73 ± 0.26", "3.73 ± 0.10", "4.29 ± 1.13"),
    "cifar100-resnet34": ("21.91 ± 0.20", "23.27 ± 0.48", "21.82 ± 0.50", "21.43 ± 0.29"),
    "cifar100-wrn40x10": ("19.16 ± 0.11", "18.25 ± 0.33", "18.17 ± 0.25", "23.15 ± 3.43"),
    IMAGENET: ("29.93", "29.80"),
}
# By initial rate: of the baseline, and of Algorithm 1.
TABLE_2 = {
    0.15: ("5.04 ± 0.19", "4.90 ± 0.20"),
    0.1: ("4.80 ± 0.12", "4.62 ± 0.14"),
    0.05: ("4.87 ± 0.09", "4.61 ± 0.17"),
    0.03: ("5.07 ± 0.28", "4.73 ± 0.25"),
}
RESNET18_RATE = 0.05
FIXED_RATES = (0.3, 0.1, 0.03, 0.01, 0.003)
SHALLOW = "--blocks 1 --stem_stride 4 --per_device_eval_batch_size 500"
NARROW = f"--width 8 {SHALLOW}"
NARROW_SCHEDULES = {
    "step": ("step", ""),
    "paper": ("paper", ""),
    "paper-threshold0.2": ("paper", " --threshold 0.2"),  # what its warning names on this network
    "paper-heeding": ("paper", f" {HEED_WARNING}"),
    "default": ("auto", ""),
    "default-rate0.5": ("auto", " --learning_rate 0.5"),  # ten times the paper's
}
FIXED = "--observe --lr_scheduler_type constant --num_train_epochs 25"
WIDTHS = (4, 8, 16, 32, 64)  # the last is ResNet-18's
NO_EVALUATIONS = "--max_eval_samples 500 --eval_strategy no"
# ResNet-18 has the paper's size, and the shallow network the paper's number of steps in an epoch.
WIDENED = {"width": "--max_train_samples 2560", "shallow-width": SHALLOW}


@dataclass(frozen=True)
class Row:
    """One line of a table: the same flags under each seed."""

    name: str  # rows of the same name share their runs
    recipe: str
    schedule: str
    flags: str = ""
    seeds: tuple[int, ...] = SEEDS
    published: str | None = None

    def folder(self, seed: int) -> str:
        return f"{self.name}-seed{seed}"

    def command_line(self, seed: int) -> list[str]:
        return ["--recipe", self.recipe, "--schedule", self.schedule, "--seed", str(seed), *self.flags.split()]


def full_size(
    recipe: str, schedule: str, published: str | None, *, factor: float | None = None, rate: float | None = None
) -> Row:
    name = f"{recipe}-{schedule}" + (f"-factor{factor}" if factor else "") + (f"-rate{rate}" if rate else "")
    flags = (f"--factor {factor} " if factor else "") + (f"--learning_rate {rate}" if rate else "")
    return Row(name, recipe, schedule, flags, SEEDS[:1] if recipe == IMAGENET else SEEDS, published)


def table_1() -> list[Row]:
    rows = []
    for recipe, (baseline, *errors) in TABLE_1.items():
        rows.append(full_size(recipe, "step", baseline))
        for factor, error in zip(TABLE_1_FACTORS, errors, strict=False):
            rows.append(full_size(recipe, "paper", error, factor=factor))
        rows.append(full_size(recipe, "auto", None))
    return rows


def table_2() -> list[Row]:
    rows = []
    for rate, (baseline, error) in TABLE_2.items():
        changed = None if rate == RESNET18_RATE else rate
        rows.append(full_size(RESNET18, "step", baseline, rate=changed))
        rows.append(full_size(RESNET18, "paper", error, factor=0.2, rate=changed))
        rows.append(full_size(RESNET18, "auto", None, rate=changed))
    return rows


GRIDS = {
    "table1": table_1(),
    "table2": table_2(),
    "narrow": [
        Row(f"narrow-{name}", RESNET18, schedule, NARROW + flags, SEEDS[: 1 if schedule == "auto" else 2])
        for name, (schedule, flags) in NARROW_SCHEDULES.items()
    ],
    "angles": [
        Row(f"narrow-fixed{rate}", RESNET18, "paper", f"{NARROW} {FIXED} --learning_rate {rate}", SEEDS[:1])
        for rate in FIXED_RATES
    ],
    "widths": [
        Row(f"{family}{width}", RESNET18, "paper", f"--width {width} {FIXED} {flags} {NO_EVALUATIONS}", SEEDS[:1])
        for family, flags in WIDENED.items()
        for width in WIDTHS
    ],
    # The first row of Table 1: its baseline, and Algorithm 1 at each factor.
    "table1-resnet18": [row for row in table_1() if row.recipe == RESNET18],
    # The same at the paper's best factor, beside the default, in the example's mode for one GPU.
    "fast": [
        Row("fast-step", RESNET18, "step", "--fast", published=TABLE_1[RESNET18][0]),
        Row("fast-paper", RESNET18, "paper", "--fast", published=TABLE_1[RESNET18][2]),
        Row("fast-default", RESNET18, "auto", "--fast"),
    ],
}
