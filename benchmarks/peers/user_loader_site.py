"""The host with authapp, and the user loader that its documentation gives."""

import os

from flask import render_template
from flask_sqlalchemy import SQLAlchemy

import authapp
from benchmarks.peers.host_site import create_host

application = create_host()
application.config["SQLALCHEMY_DATABASE_URI"] = os.environ["DATABASE_URL"]
db = SQLAlchemy(application)
auth = authapp.Authapp(application)


class Member(db.Model):
    id = db.Column(db.Integer, primary_key=True)
    account_id = db.Column(db.Text, unique=True)
    name = db.Column(db.Text)


@auth.user_loader
def load(account: authapp.User) -> Member:
    member = db.session.scalar(db.select(Member).filter_by(account_id=account.id))
    if member is None:
        db.session.add(member := Member(account_id=account.id, name=account.name))
        db.session.commit()
    return member


@application.get("/private")
@authapp.login_required
def private() -> str:
    return render_template("account.html")


@application.get("/member")
@authapp.login_required
def member() -> str:
    return render_template("private.html")


if __name__ == "__main__":
    with application.app_context():
        db.create_all()
