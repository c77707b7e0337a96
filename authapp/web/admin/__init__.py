"""The administration pages, under /account/admin."""

from flask import Blueprint

blueprint = Blueprint("admin", __name__, url_prefix="/account/admin")
