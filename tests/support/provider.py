"""A real OpenID provider on loopback. It is given the PKCE check that it lacks."""

import hashlib
from base64 import urlsafe_b64encode
from threading import Thread

import flask
import httpx
import oidc_provider_mock
import pytest
from authlib.oidc.core import OpenIDCode
from werkzeug.serving import make_server


class Provider:
    def __init__(self):
        self.signed_in_ago = 0  # seconds, or None to leave `auth_time` out
        self._challenges = set()
        app = oidc_provider_mock.app(require_nonce=True)
        app.before_request(self._check_pkce)
        self.server = make_server("127.0.0.1", 0, app, threaded=True)
        self.url = f"http://127.0.0.1:{self.server.server_port}"
        self.http = httpx.Client(base_url=self.url, trust_env=False)
        self.settings = {
            "oidc_issuer": self.url,
            "oidc_client_id": "gbar",
            "oidc_client_secret": "a secret",
        }

    def knows(self, subject, email, verified=True):
        claims = {"email": email} | ({} if verified is None else {"email_verified": verified})
        self.http.put(f"/users/{subject}", json=claims).raise_for_status()

    def sign_in(self, address, subject):
        """Where the browser is sent back to, after signing in at `address`."""
        assert address.startswith(self.url)
        return self.http.post(address, data={"sub": subject}).headers["location"]

    def dated(self, claims):
        now = claims.pop("auth_time")
        return claims | (
            {} if self.signed_in_ago is None else {"auth_time": now - self.signed_in_ago}
        )

    def _check_pkce(self):
        request = flask.request
        if request.args.get("code_challenge_method") == "S256":
            self._challenges.add(request.args["code_challenge"])
        if request.path == "/oauth2/token":
            digest = hashlib.sha256(request.form["code_verifier"].encode()).digest()
            if urlsafe_b64encode(digest).decode().rstrip("=") not in self._challenges:
                flask.abort(400)


@pytest.fixture(scope="module")
def provider():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AUTHLIB_INSECURE_TRANSPORT", "1")
        patch.setenv("no_proxy", "127.0.0.1")
        running = Provider()
        usual = OpenIDCode.get_compatible_claims
        patch.setattr(OpenIDCode, "get_compatible_claims", lambda *a: running.dated(usual(*a)))
        Thread(target=running.server.serve_forever, args=[0.05], daemon=True).start()
        yield running
        running.server.shutdown()
        running.server.server_close()
        running.http.close()
