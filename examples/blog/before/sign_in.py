"""Registering, signing in and signing out, on Flask-Login."""

from flask import Blueprint, flash, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue
from flask_babel import gettext
from flask_login import LoginManager, login_user, logout_user

from models import User, db

blueprint = Blueprint("sign_in", __name__, url_prefix="/auth")
login_manager = LoginManager()
login_manager.login_view = "sign_in.login"
login_manager.login_message = None


@login_manager.user_loader
def load_user(user_id: str) -> User | None:
    return db.session.get(User, int(user_id))


@blueprint.route("/login", methods=["GET", "POST"])
def login() -> ResponseReturnValue:
    if request.method == "POST":
        user = db.session.scalar(db.select(User).filter_by(username=request.form["username"]))
        if user and user.has_password(request.form["password"]):
            login_user(user)
            return redirect(url_for("pages.home"))
        flash(gettext("That username or password is wrong."))
    return render_template("sign_in.html", title=gettext("Sign in"))


@blueprint.route("/register", methods=["GET", "POST"])
def register() -> ResponseReturnValue:
    if request.method == "POST":
        user = User(username=request.form["username"], email=request.form["email"])
        taken = db.select(User).where((User.username == user.username) | (User.email == user.email))
        if not db.session.scalar(taken):
            user.set_password(request.form["password"])
            db.session.add(user)
            db.session.commit()
            login_user(user)
            return redirect(url_for("pages.home"))
        flash(gettext("That username or email address is taken."))
    return render_template("sign_in.html", title=gettext("Register"), is_new=True)


@blueprint.post("/logout")
def logout() -> ResponseReturnValue:
    logout_user()
    return redirect(url_for("pages.home"))
