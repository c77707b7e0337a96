"""The blog's tables."""

from flask_sqlalchemy import SQLAlchemy

db = SQLAlchemy()


class User(db.Model):
    id = db.Column(db.Integer, primary_key=True)
    account_id = db.Column(db.String(32), index=True, unique=True)
    username = db.Column(db.String(64), unique=True, nullable=False)
    email = db.Column(db.String(254), unique=True)
    about_me = db.Column(db.String(140), default="")
    posts = db.relationship("Post", back_populates="author", cascade="all, delete-orphan")

    def initial(self) -> str:
        return self.username[0].upper()


class Post(db.Model):
    id = db.Column(db.Integer, primary_key=True)
    body = db.Column(db.String(280), nullable=False)
    author_id = db.Column(db.ForeignKey("user.id"), nullable=False, index=True)
    author = db.relationship(User, back_populates="posts")
