"""Ties the blog's users to their accounts in authapp."""

import authapp

from models import User, db

auth = authapp.Authapp()


@auth.user_loader
def load_user(account: authapp.User) -> User | None:
    if account.external_id:
        return User.query.filter_by(id=int(account.external_id), account_id=None).first()
    if not (user := User.query.filter_by(account_id=account.id).first()):
        user = User(account_id=account.id, username=account.username or account.id, email=account.email)
        db.session.add(user)
        db.session.commit()
    return user


@authapp.signals.user_registered.connect
@authapp.signals.user_updated.connect
def copy_names(sender: object, user: authapp.User, **extra: object) -> None:
    row = load_user(user)
    row.username, row.email = user.username or user.id, user.email
    db.session.commit()


@authapp.signals.user_deleted.connect
def forget(sender: object, user: authapp.User, **extra: object) -> None:
    db.session.delete(load_user(user))
    db.session.commit()
