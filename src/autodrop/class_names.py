"""Tells objects by the name of their class, which may come from a library or a release that is not installed."""


def is_a(value: object, class_name: str) -> bool:
    return any(cls.__name__ == class_name for cls in type(value).__mro__)
