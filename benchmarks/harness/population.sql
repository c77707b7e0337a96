-- Every value follows from a row's number, so that population.py can make the token of any session.
-- Rows are written oldest first and a user's sessions lie far apart, as they would after two months of use.

INSERT INTO users (id, email, name, roles, is_active, email_verified, created_at, password_hash, last_sign_in_at)
SELECT md5('user' || n), left(md5('email' || n), 12) || '@example.com', 'User ' || n, '', true, true,
       :now - 86400 * (400 - 340.0 * n / :users), repeat('x', 60), :now - 86400 * (n % 29)
FROM generate_series(0, :users - 1) AS n;

INSERT INTO sessions (
    id, user_id, transport, remember, amr, created_at, max_expires_at, device_digest, device_label, device_kind,
    ip, last_used_at, expires_at, access_expires_at, generation, token_digest, spent_times, ended_at, end_reason
)
SELECT md5('session' || n), md5('user' || n % :users), 'cookie', true, 'pwd', began, began + 86400 * 90,
       encode(sha256(rpad(md5('device' || n), 43, 'x')::bytea), 'hex'), 'Firefox on Linux', 'desktop',
       '192.0.2.' || n % 250, used, used + 86400 * 30, used + 900, 0,
       encode(sha256(rpad(md5('secret' || n), 43, 'x')::bytea), 'hex'), '',
       CASE WHEN has_ended THEN used END, CASE WHEN has_ended THEN 'signed_out' END
FROM generate_series(0, :sessions - 1) AS n,
     LATERAL (SELECT :now - 86400 * 56 * (1 - n::float / :sessions) AS began) AS beginning,
     LATERAL (SELECT (began + :now) / 2 AS used, n % :ended_one_in = 0 AS has_ended) AS latest_use;

INSERT INTO events (kind, occurred_at, user_id, session_id, device, ip, detail)
SELECT kind, occurred_at, user_id, session_id, device_label, ip, detail
FROM sessions,
     LATERAL (
         VALUES (CASE WHEN id LIKE '00%' THEN 'token_reused' ELSE 'sign_in_failed' END, created_at - 5, NULL, NULL),
                ('signed_in', created_at, id, NULL),
                ('session_ended', ended_at, id, end_reason)
     ) AS event (kind, occurred_at, session_id, detail)
WHERE occurred_at IS NOT NULL;

INSERT INTO revocations (session_id, expires_at)
SELECT id, :now + 900 FROM sessions WHERE ended_at > :now - 86400 * 3;
