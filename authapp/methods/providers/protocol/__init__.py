"""Talk to providers. It knows nothing of accounts, and loads Authlib only when a provider is first used."""

import functools
from typing import TYPE_CHECKING

from authapp.settings.providers import Provider

if TYPE_CHECKING:
    from authapp.methods.providers.protocol.oauth import OAuthClient


@functools.cache
def client_of(provider: Provider) -> "OAuthClient":
    """One for each provider in a process, since it holds the provider's keys and counts who is waiting."""
    from authapp.methods.providers.protocol import named, openid

    kinds: dict[str, type[OAuthClient]] = {
        "openid": openid.OpenId,
        "google": named.Google,
        "microsoft": named.Microsoft,
        "github": named.GitHub,
    }
    return kinds[provider.kind](provider)
