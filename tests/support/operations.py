"""What must hold for every writing task, whatever it does."""

from .qemu import fingerprint


def predicted_and_run(engine, folder, module, **options):
    """Check mode must touch nothing, and say exactly what the real run then says."""
    before = fingerprint(folder)
    forecast = engine.attempt(module, check_mode=True, **options)
    assert fingerprint(folder) == before
    result = engine.attempt(module, **options)
    assert result == forecast
    if not result.changed:
        assert fingerprint(folder) == before
    return result


def assert_settled(engine, folder, module, **options):
    before = fingerprint(folder)
    assert not engine(module, **options).changed
    assert fingerprint(folder) == before
