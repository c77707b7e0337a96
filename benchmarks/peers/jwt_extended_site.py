"""Flask-JWT-Extended, looking each token up in a Redis blocklist."""

import os
import sys
from typing import Any

from flask import Flask
from flask_jwt_extended import JWTManager, create_access_token, get_jwt, jwt_required
from redis import Redis

application = Flask(__name__)
application.config["JWT_SECRET_KEY"] = os.environ["SECRET_KEY"]
manager = JWTManager(application)
blocklist = Redis.from_url(os.environ["REDIS_URL"])


@manager.token_in_blocklist_loader
def is_blocked(_header: dict[str, Any], claims: dict[str, Any]) -> bool:
    return blocklist.get(claims["jti"]) is not None


@application.get("/verify")
@jwt_required()
def verify() -> dict[str, Any]:
    return get_jwt()


if __name__ == "__main__":
    with application.app_context():
        for number in range(int(sys.argv[1])):
            print(create_access_token(str(number), additional_claims={"email": f"user{number}@example.com"}))
