from contextlib import contextmanager


@contextmanager
def backend(name):
    yield


def backend_in_use(device, dtype):
    return "PyTorch"
