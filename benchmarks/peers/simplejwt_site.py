"""djangorestframework-simplejwt with rotation and its blacklist app."""

from django.urls import path
from django.utils.module_loading import import_string

from benchmarks.peers.django_site import create_site, print_first_tokens

application = create_site(
    apps=["rest_framework", "rest_framework_simplejwt.token_blacklist"],
    ROOT_URLCONF=__name__,
    REST_FRAMEWORK={
        "DEFAULT_AUTHENTICATION_CLASSES": ["rest_framework_simplejwt.authentication.JWTAuthentication"],
        "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.JSONRenderer"],
    },
    SIMPLE_JWT={"ROTATE_REFRESH_TOKENS": True, "BLACKLIST_AFTER_ROTATION": True},
)
# These read the settings as they are imported, so they have to come after the site.
refresh_view = import_string("rest_framework_simplejwt.views.token_refresh")
refresh_token = import_string("rest_framework_simplejwt.tokens.RefreshToken")

urlpatterns = [path("api/token/refresh/", refresh_view)]

if __name__ == "__main__":
    print_first_tokens(lambda user: str(refresh_token.for_user(user)))
