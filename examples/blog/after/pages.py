"""The blog's own pages."""

from authapp import current_user, login_required
from flask import Blueprint, flash, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue
from flask_babel import gettext

from models import Post, User, db

blueprint = Blueprint("pages", __name__)


@blueprint.get("/")
def home() -> str:
    posts = db.session.scalars(db.select(Post).order_by(Post.id.desc()).limit(50))
    return render_template("posts.html", title=gettext("Latest posts"), posts=posts)


@blueprint.get("/people/<username>")
@login_required
def profile(username: str) -> str:
    user = db.one_or_404(db.select(User).filter_by(username=username))
    return render_template("posts.html", title=username, posts=user.posts, is_own=user == current_user)


@blueprint.post("/posts")
@login_required
def add_post() -> ResponseReturnValue:
    db.session.add(Post(body=request.form["body"][:280], author=current_user))
    db.session.commit()
    flash(gettext("Your post is published."))
    return redirect(url_for(".profile", username=current_user.username), 303)


@blueprint.post("/about-me")
@login_required
def describe() -> ResponseReturnValue:
    current_user.about_me = request.form["about_me"][:140]
    db.session.commit()
    return redirect(url_for(".profile", username=current_user.username), 303)
