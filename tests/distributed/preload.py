"""What the fork server loads once, so that each rank starts in a moment."""

import gc

import deepspeed.runtime.zero.muon.muon_optimizer  # every ZeRO start imports it, and torch.compile with it
import deepspeed.runtime.zero.stage3  # noqa: F401
import functorch.compile  # noqa: F401
import torch.distributed.checkpoint.state_dict  # noqa: F401
from transformers.conversion_mapping import get_checkpoint_conversion_mapping

from . import ending_jobs, jobs  # noqa: F401

get_checkpoint_conversion_mapping("llama")  # its first call, in any save, compiles a thousand patterns
gc.freeze()  # or every collection in a rank would walk, and so copy, all of it
