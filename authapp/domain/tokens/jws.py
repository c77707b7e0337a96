"""Sign and check compact JWS with PyJWT, doing once per key what `jwt.encode` and `jwt.decode` do per token."""

import json
from typing import Any

import jwt
from jwt.algorithms import HMACAlgorithm
from jwt.utils import base64url_encode

from authapp.domain.tokens.signing_keys import SigningKey

_to_json = json.JSONEncoder(separators=(",", ":")).encode


class _HmacWithOwnKey(HMACAlgorithm):
    """PyJWT inspects a key on every use, in case it is a public key. Ours is never anything but a secret."""

    def prepare_key(self, key: Any) -> Any:
        return key


class Signer:
    """For one key, one algorithm and one token type."""

    def __init__(self, key: SigningKey, token_type: str) -> None:
        self._key, self._type = key, token_type
        is_hmac = key.algorithm == "HS256"
        self._algorithm = (
            _HmacWithOwnKey(HMACAlgorithm.SHA256) if is_hmac else jwt.get_algorithm_by_name(key.algorithm)
        )
        self._jws = jwt.PyJWS(algorithms=[])
        self._jws.register_algorithm(key.algorithm, self._algorithm)
        header = {"alg": key.algorithm, **({"kid": key.jwk["kid"]} if key.jwk else {}), "typ": token_type}
        self._header = base64url_encode(_to_json(header).encode())

    def sign(self, claims: dict[str, Any]) -> str:
        signed = self._header + b"." + base64url_encode(_to_json(claims).encode())
        return (signed + b"." + base64url_encode(self._algorithm.sign(signed, self._key.private))).decode()

    def claims_of(self, unverified: str) -> Any:
        """None unless the signature, the algorithm and the type are right."""
        try:
            token = self._jws.decode_complete(unverified, self._key.public, [self._key.algorithm])
            return json.loads(token["payload"]) if token["header"].get("typ") == self._type else None
        except (jwt.PyJWTError, ValueError, RecursionError):
            return None
