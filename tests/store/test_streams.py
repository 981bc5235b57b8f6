import socket
from contextlib import closing

import pytest

from softgauge.errors import UnavailableError
from softgauge.store.streams import StreamReader


@pytest.mark.parametrize("url", ["redis://{}", "redis+cluster://{}", "redis+sentinel://{}/plant"])
def test_an_unreachable_redis_is_named_with_the_cause_and_without_the_password(url):
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{not_listening.getsockname()[1]}"
        with (
            closing(StreamReader(url.format(f":secret@{address}"))) as streams,
            pytest.raises(UnavailableError) as caught,
        ):
            streams.ping()
    assert f"{address}. Connection refused" in str(caught.value)
    assert "secret" not in str(caught.value)
