"""django-allauth's headless API with its JWT strategy, which rotates refresh tokens by default."""

from typing import Any

from django.test import Client
from django.urls import include, path

from benchmarks.peers.django_site import create_site, print_first_tokens

application = create_site(
    apps=["allauth", "allauth.account", "allauth.headless"],
    middleware=["allauth.account.middleware.AccountMiddleware"],
    ROOT_URLCONF=__name__,
    AUTHENTICATION_BACKENDS=["allauth.account.auth_backends.AuthenticationBackend"],
    ACCOUNT_EMAIL_VERIFICATION="none",
    ACCOUNT_RATE_LIMITS=False,
    HEADLESS_ONLY=True,
    HEADLESS_TOKEN_STRATEGY="allauth.headless.tokens.strategies.jwt.JWTTokenStrategy",
    # Its default, RS256, is far slower, and everyone else here signs with an HMAC.
    HEADLESS_JWT_ALGORITHM="HS256",
)
urlpatterns = [path("_allauth/", include("allauth.headless.urls"))]


def sign_in(user: Any) -> str:
    response = Client(headers={"Host": "localhost"}).post(
        "/_allauth/app/v1/auth/login",
        {"username": user.username, "password": "password"},
        content_type="application/json",
    )
    return str(response.json()["meta"]["refresh_token"])


if __name__ == "__main__":
    print_first_tokens(sign_in)
