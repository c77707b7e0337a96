"""Compact JWS on PyJWT's algorithms, doing once per key what `jwt.encode` and `jwt.decode` do per token."""

import json
from typing import Any

import jwt
from jwt.utils import base64url_decode, base64url_encode

from authapp.domain.tokens.signing_keys import SigningKey

_to_json = json.JSONEncoder(separators=(",", ":")).encode


class Signer:
    """For one key, one algorithm and one token type, and so for one header."""

    def __init__(self, key: SigningKey, token_type: str) -> None:
        self._key, self._algorithm = key, jwt.get_algorithm_by_name(key.algorithm)
        header = {"alg": key.algorithm, **({"kid": key.jwk["kid"]} if key.jwk else {}), "typ": token_type}
        self._header = base64url_encode(_to_json(header).encode())

    def sign(self, claims: dict[str, Any]) -> str:
        signed = self._header + b"." + base64url_encode(_to_json(claims).encode())
        return (signed + b"." + base64url_encode(self._algorithm.sign(signed, self._key.private))).decode()

    def claims_of(self, unverified: str) -> Any:
        """None unless the header is ours to the byte, so a token has no say in its algorithm, key or type."""
        try:
            header, payload, signature = unverified.encode("ascii").split(b".")
            if header == self._header and self._is_signed(header + b"." + payload, signature):
                return json.loads(base64url_decode(payload).decode())
        except (ValueError, RecursionError):
            pass
        return None

    def _is_signed(self, signed: bytes, encoded_signature: bytes) -> bool:
        signature = base64url_decode(encoded_signature)
        # The decoder skips stray characters, which would give one token many spellings.
        is_canonical = base64url_encode(signature) == encoded_signature
        return is_canonical and self._algorithm.verify(signed, self._key.public, signature)
