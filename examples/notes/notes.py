"""Private notes, on pages that the server draws. `make notes` runs it.

It has no user table, and no code for registration, passwords, sessions or forged forms.
"""

from flask import Blueprint, Flask, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue
from flask_sqlalchemy import SQLAlchemy

import authapp
from authapp import current_user, login_required

auth = authapp.Authapp()
db = SQLAlchemy()
pages = Blueprint("pages", __name__)


class Note(db.Model):
    id = db.Column(db.Integer, primary_key=True)
    # An id never changes, as an email address can.
    user_id = db.Column(db.String(32), nullable=False, index=True)
    text = db.Column(db.Text, nullable=False)


@pages.get("/")
def home() -> str:
    return render_template("home.html")


@pages.get("/notes")
@login_required
def notes() -> str:
    mine = db.select(Note).filter_by(user_id=current_user.id).order_by(Note.id.desc())
    return render_template("notes.html", notes=db.session.scalars(mine))


@pages.post("/notes")
@login_required
def add() -> ResponseReturnValue:
    db.session.add(Note(user_id=current_user.id, text=request.form["text"]))
    db.session.commit()
    return redirect(url_for(".notes"), 303)


@pages.post("/notes/<int:note_id>/delete")
@login_required
def delete(note_id: int) -> ResponseReturnValue:
    db.session.execute(db.delete(Note).filter_by(id=note_id, user_id=current_user.id))
    db.session.commit()
    return redirect(url_for(".notes"), 303)


@pages.get("/writers")
@login_required(role="staff")
def writers() -> str:
    counts = dict(db.session.execute(db.select(Note.user_id, db.func.count()).group_by(Note.user_id)).all())
    return render_template("writers.html", users=authapp.list_users(), counts=counts)


def forget(sender: Flask, user: authapp.User, **extra: object) -> None:
    db.session.execute(db.delete(Note).filter_by(user_id=user.id))
    db.session.commit()


def create_app(folder: str | None = None) -> Flask:
    app = Flask(__name__, instance_path=folder)
    app.config.update(SQLALCHEMY_DATABASE_URI="sqlite:///notes.db", AUTHAPP_APP_NAME="Notes")
    app.register_blueprint(pages)
    db.init_app(app)
    with app.app_context():
        db.create_all()

    auth.init_app(app)
    authapp.signals.user_deleted.connect(forget, app)
    return app
