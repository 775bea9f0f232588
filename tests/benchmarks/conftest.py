import pytest


@pytest.fixture
def set_tasks(monkeypatch):
    """Stands tasks in for the benchmarks' own; at first, one toy."""
    from toy_task import TOY

    from benchmarks.regret import runs
    from benchmarks.regret.tasks import TASKS

    original = dict(TASKS)

    def set_tasks(**tasks):
        TASKS.clear()
        TASKS.update(tasks)
        runs.task_code.cache_clear()

    for benchmark in ("regret", "stops"):
        monkeypatch.setattr(f"benchmarks.{benchmark}.__main__.prepare_process", lambda: None)
    set_tasks(toy=TOY)
    yield set_tasks
    set_tasks(**original)
