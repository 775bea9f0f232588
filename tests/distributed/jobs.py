"""One short training run on any back end, through Trainer or an Accelerate loop, and what a rank saw of it."""

import logging
from dataclasses import dataclass, field
from functools import partial

import deepspeed
import torch
import torch.distributed as dist
from accelerate import Accelerator, DeepSpeedPlugin, FullyShardedDataParallelPlugin, PartialState
from accelerate.utils import DummyOptim, DummyScheduler
from deepspeed.utils import safe_get_full_fp32_param
from peft import LoraConfig, get_peft_model
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FSDPModule, FullyShardedDataParallel, MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from transformers import LlamaConfig, LlamaForCausalLM, Trainer, TrainerCallback, TrainingArguments
from transformers.distributed import DistributedConfig

from autodrop import AutoDrop, AutoDropController
from autodrop.weights import sample as sampling
from autodrop.weights.names import without_wrappers

from . import cpu_patches

deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False  # saves a two-minute compile
torch.set_num_threads(1)

STEPS, BATCH, RATE, WARMUP = 20, 12, 0.03, 2
ADAM = {"betas": (0.5, 0.9), "eps": 1e-3, "weight_decay": 0.0}  # a large eps keeps rounding from growing
POLICIES = {
    "paper": {"policy": "paper", "interval": 2, "threshold": 60, "delay": 3, "factor": 0.5},
    "auto": {"policy": "auto"},
}
FIRST_DROPS = (12, 16)  # of the two policies
SAMPLE_SIZE = 500  # less than the model, so that the sample is one
WORLDS = {"single": 1, "hsdp": 4, "fsdp2+tp": 4}
MESHES = {
    "hsdp": {"dp_replicate_size": 2, "fsdp_size": 2},
    "tp": {"tp_size": 2},
    "fsdp2+tp": {"tp_size": 2, "fsdp_size": 2},
}


@dataclass(frozen=True)
class Job:
    backend: str
    driver: str = "loop"
    precision: str = "no"
    policy: str = "paper"  # acts; the other one observes
    lora: bool = False
    ranks: int | None = None
    extra: dict = field(default_factory=dict)  # goes into the back end's own config
    options: dict = field(default_factory=dict)  # goes to the policy that acts
    own_folders: bool = False  # as if no two ranks shared a disk
    rate: float = RATE
    accumulation: int = 1
    poisoned_step: int | None = None  # at which the last rank's moments turn NaN

    @property
    def world(self):
        return self.ranks or WORLDS.get(self.backend, 2)

    @property
    def data_ranks(self):
        return self.world // (2 if "tp" in self.backend else 1)

    @property
    def both_policies(self):
        (other,) = POLICIES.keys() - {self.policy}
        return [{**POLICIES[self.policy], **self.options}, {**POLICIES[other], "observe": True}]


class TinyLlama(LlamaForCausalLM):
    """The odd vocabulary gives uneven shards, and `gain`, a single number, empty ones."""

    def __init__(self, config):
        super().__init__(config)
        self.gain = torch.nn.Parameter(torch.ones(1))

    def forward(self, input_ids, **_):
        logits = super().forward(input_ids, use_cache=False).logits.float() * self.gain
        return {"loss": torch.nn.functional.cross_entropy(logits[:, :-1].mT, input_ids[:, 1:]), "logits": logits}


def build_model(job, folder):
    torch.manual_seed(0)
    sizes = {"vocab_size": 11, "hidden_size": 8, "intermediate_size": 12, "num_attention_heads": 2}
    model = TinyLlama(LlamaConfig(**sizes, num_hidden_layers=1, initializer_range=0.3, tie_word_embeddings=False))
    if job.lora:
        model = get_peft_model(model, LoraConfig(r=1, target_modules=["q_proj", "up_proj"], init_lora_weights=False))
    if job.driver == "trainer" and job.backend in MESHES:
        model.save_pretrained(f"{folder}/start")
        dist.barrier()
        plan = {"model.layers.*.mlp.gate_proj": "colwise", "model.layers.*.mlp.up_proj": "colwise"}
        plan = {"tp_plan": {**plan, "model.layers.*.mlp.down_proj": "rowwise"}} if "tp" in job.backend else {}
        config = DistributedConfig(**MESHES[job.backend], **plan, fsdp_mixed_precision=job.precision == "bf16")
        model = TinyLlama.from_pretrained(f"{folder}/start", distributed_config=config)
    return model


def tokens(step):
    return torch.randint(11, (BATCH, 6), generator=torch.Generator().manual_seed(step))


def gathered_masters(model):
    """The whole fp32 weights, by the back end's own means."""

    def whole(parameter):
        if hasattr(parameter, "ds_id") or hasattr(parameter, "_hp_mapping"):
            return safe_get_full_fp32_param(parameter)
        return parameter.full_tensor() if isinstance(parameter, DTensor) else parameter

    for module in model.modules():
        if isinstance(module, FSDPModule):
            module.reshard()
    with torch.no_grad(), FullyShardedDataParallel.summon_full_params(model, writeback=False):
        named = {without_wrappers(n).removeprefix("module."): p for n, p in model.named_parameters() if p.requires_grad}
        return {name: whole(named[name]).double().numpy().copy() for name in sorted(named)}


def local_share(model, optimizer):
    """How many master values this rank holds."""
    zero = getattr(optimizer, "optimizer", None)
    for name in ("single_partition_of_fp32_groups", "fp32_partitioned_groups_flat", "fp32_groups_flat_partition"):
        if hasattr(zero, name):
            return sum(partition.numel() for partition in getattr(zero, name))
    held = [p for group in optimizer.param_groups for p in group["params"] if p.requires_grad]
    return sum((p.to_local() if isinstance(p, DTensor) else p).numel() for p in held)


class Witness(logging.Handler):
    """Looks at the model on both sides of AutoDrop's turn."""

    def __init__(self, poisoned_step=None):
        super().__init__(logging.WARNING)
        self.poisoned_step = poisoned_step
        logging.getLogger("autodrop").addHandler(self)
        self.seen = {"before": {}, "after": {}, "logits": {}, "rates": {}, "collectives": {}, "warnings": []}

    def emit(self, record):
        self.seen["warnings"].append(record.getMessage())

    def begin(self, model, optimizer, step):
        self.model, self.optimizer, self.is_resumed = model, optimizer, step > 0
        self.seen["after"][step] = gathered_masters(model)
        self.seen.update(share=local_share(model, optimizer), world=PartialState().num_processes)

    def note_rate(self, step):
        self.seen["rates"][step] = self.optimizer.param_groups[0]["lr"]
        if step == self.poisoned_step and PartialState().is_last_process:
            for state in self.optimizer.state.values():
                state["exp_avg"].mul_(torch.nan)

    def evaluate(self):
        self.model.eval()
        with torch.no_grad():
            logits = self.model(input_ids=tokens(-1))["logits"].double().numpy().copy()
        self.model.train()
        return logits

    def before(self, step):
        if self.is_resumed:  # only its end is compared, and gathering is slow
            return
        self.seen["before"][step] = self.seen["after"][step] = gathered_masters(self.model)
        if step in FIRST_DROPS:
            self.evaluate()  # leaves gathered and cast copies behind, which the average must not hide under
        self.profile = CollectiveLog()
        self.profile.__enter__()

    def after(self, step):
        if not self.is_resumed:
            self.profile.__exit__(None, None, None)
            self.seen["collectives"][step] = self.profile.calls
        if step in FIRST_DROPS:
            self.seen["logits"][step] = self.evaluate()
        if step == STEPS or self.poisoned_step or (step % 2 == 0 and not self.is_resumed):  # drops are at even steps
            self.seen["after"][step] = gathered_masters(self.model)


class CollectiveLog(torch.utils._python_dispatch.TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if "c10d" in function.namespace:
            first = args[0][0] if isinstance(args[0], list) else args[0]
            self.calls.append((function.__name__.split(".")[0], first.numel() if torch.is_tensor(first) else None))
        return function(*args, **(kwargs or {}))


def zero_config(job):
    stage = int(job.backend[-1])
    zero = {"stage": stage, "reduce_bucket_size": 10**4, "allgather_bucket_size": 10**4}
    if stage == 3:
        # The smallest parameters stay gathered between steps, and the others do not.
        zero |= {"stage3_param_persistence_threshold": 8, "stage3_prefetch_bucket_size": 10**4}
    config = {
        "train_micro_batch_size_per_gpu": BATCH // job.world // job.accumulation,
        "gradient_accumulation_steps": job.accumulation,
        "gradient_clipping": 0.0,
        "zero_force_ds_cpu_optimizer": False,
        "bf16": {"enabled": job.precision == "bf16"},
        "fp16": {"enabled": job.precision == "fp16", "initial_scale_power": 6},
        **job.extra,
    }
    return {**config, "zero_optimization": {**zero, **job.extra.get("zero_optimization", {})}}


def fsdp_options(job):
    if job.backend == "fsdp2":
        return {"reshard_after_forward": True, **job.extra}
    return {"use_orig_params": job.backend == "fsdp1", "sync_module_states": False, **job.extra}


def shard_by_hand(job, model):
    names = {"hsdp": ("replicate", "dp"), "tp": ("tp",), "fsdp2+tp": ("dp", "tp")}[job.backend]
    mesh = init_device_mesh("cpu", (2,) * len(names), mesh_dim_names=names)
    (layer,) = model.model.layers
    if "tp" in names:
        plan = {"gate_proj": ColwiseParallel(), "up_proj": ColwiseParallel(), "down_proj": RowwiseParallel()}
        parallelize_module(layer.mlp, mesh["tp"], plan)
    if "dp" in names:
        policy = MixedPrecisionPolicy(param_dtype=torch.bfloat16 if job.precision == "bf16" else None)
        for module in (layer, model):
            fully_shard(module, mesh=mesh["dp"] if "tp" in names else mesh, mp_policy=policy)
    elif job.precision == "bf16":
        model.forward = torch.autocast("cpu")(model.forward)


def prepare_loop(job, model):
    plugin = {"cpu": True}
    if job.backend.startswith("zero"):
        plugin = {"deepspeed_plugin": DeepSpeedPlugin(hf_ds_config=zero_config(job), zero3_init_flag=False)}
    elif job.backend.startswith("fsdp") and job.backend not in MESHES:
        wrap = {"auto_wrap_policy": "transformer_based_wrap", "transformer_cls_names_to_wrap": ["LlamaDecoderLayer"]}
        version = int(job.backend[4])
        plugin["fsdp_plugin"] = FullyShardedDataParallelPlugin(fsdp_version=version, **wrap, **fsdp_options(job))
    accelerator = Accelerator(mixed_precision=job.precision, gradient_accumulation_steps=job.accumulation, **plugin)
    if job.precision == "fp16" and job.backend.startswith("zero"):
        deepspeed.get_accelerator().is_fp16_supported = lambda: True  # it asks for fast kernels; slow ones will do
    elif job.precision == "fp16":
        cpu_patches.allow_fp16(accelerator, fsdp1=job.backend.startswith("fsdp1"))

    def adam():
        return torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], lr=job.rate, **ADAM)

    if job.backend in MESHES:
        shard_by_hand(job, model)
        return accelerator, model, accelerator.prepare(adam())
    if job.backend.startswith("fsdp1"):
        model = accelerator.prepare(model)
        return accelerator, model, accelerator.prepare(adam())
    if "scheduler" in job.extra:
        optimizer = DummyOptim(model.parameters())
        return accelerator, *accelerator.prepare(model, optimizer, DummyScheduler(optimizer))[:2]
    return accelerator, *accelerator.prepare(model, adam())


def torch_checkpoint(model, optimizer, folder, *, load):
    """Accelerate cannot save a model that was sharded by hand."""
    from torch.distributed import checkpoint
    from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

    weights, moments = get_state_dict(model, optimizer.optimizer)
    (checkpoint.load if load else checkpoint.save)({"model": weights, "optimizer": moments}, checkpoint_id=folder)
    if load:
        set_state_dict(model, optimizer.optimizer, model_state_dict=weights, optim_state_dict=moments)


def transfer_state(job, folder, accelerator, model, optimizer, controllers, step, *, load):
    shared = f"{folder}/checkpoint-{step}"
    if job.backend not in MESHES and not job.own_folders:
        return accelerator.load_state(shared) if load else accelerator.save_state(shared)
    torch_checkpoint(model, optimizer, shared, load=load)
    ours = f"{folder}/disk-{accelerator.process_index}" if job.own_folders else shared
    for controller in controllers:
        controller.load_state(ours) if load else controller.save_state(ours)


def run_loop(job, folder, witness, save_at, resume_at):
    accelerator, model, optimizer = prepare_loop(job, build_model(job, folder))
    warmup = None if "scheduler" in job.extra else WARMUP
    run = {"accelerator": accelerator, "total_steps": STEPS, "warmup_steps": warmup}

    def share_of(step):
        return tokens(step).chunk(job.data_ranks)[accelerator.process_index * job.data_ranks // job.world]

    controllers = [AutoDropController(model, optimizer, **run, **options) for options in job.both_policies]

    transfer = partial(transfer_state, job, folder, accelerator, model, optimizer, controllers)
    if resume_at:
        transfer(resume_at, load=True)
    witness.begin(model, optimizer, resume_at)
    for step in range(resume_at + 1, STEPS + 1):
        share = share_of(step)
        if job.precision == "fp16" and step in (1, 6):  # an overflow, which must not count as a step
            accelerator.backward(model(input_ids=share)["loss"] * 1e30)
            optimizer.step()
            for controller in controllers:
                controller.step()
            optimizer.zero_grad()
        witness.note_rate(step)
        with accelerator.accumulate(model):
            accelerator.backward(model(input_ids=share)["loss"])
            optimizer.step()
            witness.before(step)
            for controller in controllers:
                controller.step()
            witness.after(step)
            optimizer.zero_grad()
        if step == save_at:
            transfer(step, load=False)
    return [controller.history for controller in controllers]


class InOrder(Trainer):
    def _get_train_sampler(self, *_):
        return torch.utils.data.SequentialSampler(self.train_dataset)


def build_trainer(job, folder, callbacks, **arguments):
    backend = job.extra if job.backend == "ddp" else {}
    if job.backend.startswith("zero"):
        backend = {"deepspeed": zero_config(job)}
    elif job.backend.startswith("fsdp") and job.backend not in MESHES:
        wrap = {"transformer_layer_cls_to_wrap": ["LlamaDecoderLayer"], "version": int(job.backend[4])}
        backend = {"fsdp": True, "fsdp_config": {**wrap, **fsdp_options(job)}}
    model = build_model(job, folder)
    args = TrainingArguments(
        str(folder),
        max_steps=STEPS,
        per_device_train_batch_size=BATCH // job.data_ranks // job.accumulation,
        gradient_accumulation_steps=job.accumulation,
        learning_rate=job.rate,
        warmup_steps=WARMUP,
        optim="adamw_torch",
        adam_beta1=ADAM["betas"][0],
        adam_beta2=ADAM["betas"][1],
        adam_epsilon=ADAM["eps"],
        max_grad_norm=0.0,
        bf16=job.precision == "bf16",
        use_cpu=True,
        logging_steps=1,
        report_to="none",
        disable_tqdm=True,
        remove_unused_columns=False,
        **{"save_strategy": "no", **backend, **arguments},
    )
    data = [{"input_ids": row} for step in range(1, STEPS + 1) for row in tokens(step)]
    return InOrder(model, args, train_dataset=data, eval_dataset=data[:BATCH], callbacks=callbacks)


def run_trainer(job, folder, witness, save_at, resume_at):
    class Before(TrainerCallback):
        def on_train_begin(self, args, state, control, **_):
            witness.begin(trainer.model_wrapped, trainer.optimizer, state.global_step)

        def on_step_begin(self, args, state, control, **_):
            witness.note_rate(state.global_step + 1)

        def on_step_end(self, args, state, control, **_):
            witness.before(state.global_step)

    class After(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            witness.after(state.global_step)
            control.should_save = state.global_step == save_at

    callbacks = [AutoDrop(**options) for options in job.both_policies]
    trainer = build_trainer(job, folder, [Before, *callbacks, After])
    trainer.train(resume_from_checkpoint=f"{folder}/checkpoint-{resume_at}" if resume_at else None)
    witness.seen["logged_rates"] = {e["step"]: e["learning_rate"] for e in trainer.state.log_history if "loss" in e}
    return [callback.history for callback in callbacks]


def set_up(job):
    sampling.SAMPLE_SIZE = SAMPLE_SIZE
    if job.backend in MESHES:
        cpu_patches.allow_device_meshes()
    elif job.backend.startswith("fsdp"):
        cpu_patches.allow_fsdp(int(job.backend[4]))
    PartialState(cpu=True)
    return Witness(job.poisoned_step)


def run(job, folder, save_at=None, resume_at=0):
    witness = set_up(job)
    histories = (run_trainer if job.driver == "trainer" else run_loop)(job, folder, witness, save_at, resume_at)
    return {**witness.seen, **{options["policy"]: h for options, h in zip(job.both_policies, histories, strict=True)}}


def logits_of(job, weights):
    """What a plain fp32 model with these weights predicts."""
    model = build_model(Job("single", lora=job.lora), None)
    for name, values in weights.items():
        model.get_parameter(name).data.copy_(torch.from_numpy(values))
    with torch.no_grad():
        return model(input_ids=tokens(-1))["logits"].double().numpy()
