from contextlib import ExitStack

import pytest
import zmq


@pytest.fixture
def keep():
    """Enters a context manager until the test ends."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def plain_socket():
    """Makes ZeroMQ sockets as another program would."""
    context, made = zmq.Context(), []

    def make(kind):
        made.append(context.socket(kind))
        return made[-1]

    yield make
    for socket in made:
        socket.disable_monitor()
    context.destroy(linger=0)
