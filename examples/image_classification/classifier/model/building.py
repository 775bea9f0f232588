"""Builds the model that the flags name."""

from torch import nn
from transformers import PretrainedConfig, PreTrainedModel, ResNetConfig, ResNetForImageClassification

from ..flags.arguments import ModelArguments
from .modeling import BatchNorm, SmallResNet, SmallResNetConfig

# Where `trust_remote_code=True` finds the classes, in the folder of a saved model.
AUTO_MAP = {"AutoConfig": "modeling.SmallResNetConfig", "AutoModelForImageClassification": "modeling.SmallResNet"}


def build_model(args: ModelArguments, class_names: list[str]) -> PreTrainedModel:
    id2label = dict(enumerate(class_names))
    labels = {"id2label": id2label, "label2id": {name: index for index, name in id2label.items()}}
    if args.model_name_or_path is not None:
        saved, _ = PretrainedConfig.get_config_dict(args.model_name_or_path)
        is_stock = saved.get("model_type") == ResNetConfig.model_type
        model_class = ResNetForImageClassification if is_stock else SmallResNet
        model = model_class.from_pretrained(args.model_name_or_path, **labels)
    elif args.architecture == "imagenet_resnet":
        widths = [args.width * 2**stage for stage in range(len(args.blocks))]
        shape = {"embedding_size": args.width, "hidden_sizes": widths, "depths": args.blocks, "layer_type": "basic"}
        model = ResNetForImageClassification(ResNetConfig(**shape, **labels))
    else:
        is_wide = args.architecture == "wide_resnet"
        model = SmallResNet(SmallResNetConfig(args.width, args.blocks, is_wide, args.stem_stride, **labels))

    if isinstance(model, SmallResNet):
        model.config.auto_map = AUTO_MAP
    else:
        fit_for_every_back_end(model)
    return model


def fit_for_every_back_end(model: ResNetForImageClassification) -> None:
    """Gives Transformers' own ResNet what `SmallResNet` has built in. It is saved as the stock model."""
    for module in model.modules():
        if type(module) is nn.BatchNorm2d:
            module.__class__ = BatchNorm
    stem = model.resnet.embedder.embedder
    stem.convolution.register_forward_pre_hook(lambda layer, inputs: inputs[0].to(layer.weight.dtype))
    model.get_input_embeddings = lambda: stem
    # Its loss is a mean over its own batch, so Trainer must divide it by the accumulation steps.
    model.accepts_loss_kwargs = False
