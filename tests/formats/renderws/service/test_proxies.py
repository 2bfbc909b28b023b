"""Proxies, with one on the loopback interface that forwards to the stand-in and nowhere else."""

import base64
import socket
import threading
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from napari_montage import MontageError
from napari_montage.formats.renderws.service import Stack, write_stack
from tests.helpers import leaf, spec
from tests.render_server import TILES

TILE = spec("a", leaf("1 0 0 1 0 0"))


class Forwarder(BaseHTTPRequestHandler):
    def forward(self):
        self.server.seen.append((self.command, self.path, self.headers["Proxy-Authorization"]))
        body = self.rfile.read(int(self.headers.get("Content-Length") or 0))
        if self.command == "CONNECT":
            self.send_error(403)
            return
        onward = HTTPConnection("127.0.0.1", self.server.render_port)
        onward.request(self.command, self.path, body, dict(self.headers))
        answer = onward.getresponse()
        self.send_response(answer.status)
        self.end_headers()
        self.wfile.write(answer.read())
        onward.close()

    do_GET = do_PUT = do_POST = do_CONNECT = forward

    def log_message(self, *_):
        pass


@pytest.fixture
def proxy(server, monkeypatch):
    monkeypatch.delenv("no_proxy")
    with HTTPServer(("127.0.0.1", 0), Forwarder) as made:
        made.seen, made.render_port = [], server.port
        made.address = f"127.0.0.1:{made.server_port}"
        thread = threading.Thread(target=made.serve_forever, args=(0.01,))
        thread.start()
        yield made
        made.shutdown()
        thread.join()


@pytest.mark.parametrize(
    ("name", "scheme"), [("HTTP_PROXY", "http://"), ("http_proxy", ""), ("ALL_PROXY", "http://")]
)
def test_reads_and_writes_go_through_the_proxy(server, proxy, monkeypatch, name, scheme):
    monkeypatch.setenv(name, scheme + proxy.address)
    url = server.stack_url("out")
    write_stack(url, [{TILES: {"a": TILE}}], [], overwrite=False)
    assert Stack(url).z_values() == [7]
    assert proxy.seen[-1] == ("GET", f"{url}/zValues", None)
    assert len(proxy.seen) == len(server.requests)


@pytest.mark.parametrize(
    "variables",
    [{"NO_PROXY": "lab.example, 127.0.0.1"}, {"NO_PROXY": "*"}, {"HTTP_PROXY": ""}],
)
def test_a_proxy_is_used_only_where_it_is_meant(server, proxy, monkeypatch, variables):
    for name, value in {"HTTP_PROXY": proxy.address, "HTTPS_PROXY": proxy.address}.items():
        monkeypatch.setenv(name, value)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert Stack(server.add_stack("raw", [TILE])).z_values() == [7]
    assert proxy.seen == []


def test_a_tunnel_is_asked_for_with_a_login_that_is_never_shown(server, proxy, monkeypatch):
    monkeypatch.setenv("HTTPS_PROXY", f"http://me:secret%40@{proxy.address}")
    with pytest.raises(MontageError, match=f"proxy http://{proxy.address}: .*403") as failure:
        Stack(server.stack_url("raw").replace("http:", "https:")).z_values()
    login = "Basic " + base64.b64encode(b"me:secret@").decode()
    assert proxy.seen == [("CONNECT", f"127.0.0.1:{server.port}", login)]
    assert "secret" not in str(failure.value)


def test_a_proxy_that_cannot_be_used_is_named(server, proxy, monkeypatch):
    monkeypatch.setenv("NAPARI_MONTAGE_TIMEOUT", "0.5")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        for value, text in (
            (address, f"through the proxy http://{address}: cannot connect"),
            (f"socks5://{address}", "only HTTP and HTTPS proxies"),
            ("127.0.0.1:port", "through the proxy .* not valid"),
        ):
            monkeypatch.setenv("HTTP_PROXY", value)
            with pytest.raises(MontageError, match=text):
                Stack(server.stack_url("raw")).z_values()
    assert server.requests == []
