-- What :count earlier sign-ins in the same browser leave behind, for each of the sessions in :ids. They came ten a
-- second until a minute before it began, so none of their revocations has expired yet.

INSERT INTO sessions (
    id, user_id, transport, remember, amr, created_at, max_expires_at, device_digest, device_label, device_kind,
    ip, last_used_at, expires_at, access_expires_at, generation, token_digest, spent_times, ended_at, end_reason
)
SELECT md5(id || n), user_id, transport, remember, amr, created_at - ago, max_expires_at - ago, device_digest,
       device_label, device_kind, ip, created_at - ago, expires_at - ago, access_expires_at - ago, 0,
       encode(sha256((id || n)::bytea), 'hex'), '', created_at - ago + 0.1, 'replaced'
FROM sessions, generate_series(1, :count) AS n, LATERAL (SELECT 60 + n / 10.0 AS ago) AS earlier
WHERE id = ANY(:ids)
ORDER BY n DESC;

INSERT INTO events (kind, occurred_at, user_id, session_id, device, ip, detail)
SELECT kind, occurred_at, user_id, id, device_label, ip, detail
FROM sessions,
     LATERAL (VALUES ('signed_in', created_at, amr), ('session_ended', ended_at, end_reason))
         AS event (kind, occurred_at, detail)
WHERE end_reason = 'replaced'
ORDER BY occurred_at;

INSERT INTO revocations (session_id, expires_at)
SELECT id, access_expires_at + 60 FROM sessions WHERE end_reason = 'replaced';
