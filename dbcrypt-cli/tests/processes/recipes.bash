# A scene for each shell recipe of the manual. It sets the stage, calls `recipe`, and checks the result.
# Every server here is the scene's own, on loopback.

PATH=$TOOLS:$PATH
trap 'kill $(jobs -p) 2> /dev/null || true' EXIT

# It answers yes to every prompt.
dbcrypt() { if [[ " $* " = *" --yes "* ]]; then "$DBCRYPT" "$@"; else "$DBCRYPT" --yes "$@"; fi; }
sql() { sqlite3 app.sqlite "$1"; }
free_port() { python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'; }
await() {
  for _ in $(seq 300); do "$@" > /dev/null 2>&1 && return; sleep 0.2; done
  "$@"
}

export DATABASE_URL=sqlite://app.sqlite
sql "CREATE TABLE users (id integer PRIMARY KEY, api_token text); INSERT INTO users VALUES (1, 's3cret')"

with_key() { DBCRYPT_KEYS=$(dbcrypt keygen) && export DBCRYPT_KEYS; }
adopted() { with_key && dbcrypt encrypt users.api_token; }
with_new_key() { adopted && recipe_keys_a_new_key; }
# Checks that the column is encrypted, and that the configured keys give the secret back.
reads_back() {
  [[ $(sql 'SELECT api_token FROM users') = dbcrypt-* ]]
  dbcrypt decrypt users.api_token
  [ "$(sql 'SELECT api_token FROM users')" = s3cret ]
}
source_works() { dbcrypt encrypt users.api_token; reads_back; }

adopting_encrypting_a_column_in_place() { with_key; recipe; reads_back; }

adopting_relabelling() {
  with_key
  sql 'ALTER TABLE users RENAME api_token TO email'
  dbcrypt encrypt users.email
  sql 'ALTER TABLE users RENAME email TO mail; ALTER TABLE users RENAME TO accounts'
  recipe
  dbcrypt decrypt accounts.mail
  [ "$(sql 'SELECT mail FROM accounts')" = s3cret ]
}

files_opening_a_file_without_the_application() {
  age-keygen -o key.txt
  echo sound | age --encrypt --identity key.txt > recording.age
  recipe
  grep sound recording.wav
}

generated_entities_generated_entities() {
  adopted
  sea-orm-cli() {
    mkdir -p "$4"
    echo '#[derive(DeriveEntityModel)] #[sea_orm(table_name = "users")] pub struct Model { pub api_token: Option<String> }' > "$4/users.rs"
    for table in $(sql "SELECT name FROM sqlite_master WHERE type = 'table' AND name LIKE 'dbcrypt%'"); do [[ $6 = *$table* ]]; done
  }
  recipe
  grep -F '#[encrypted]' src/entities/users.rs
}

keys_vault_or_openbao() {
  local port && port=$(free_port)
  export VAULT_ADDR=http://127.0.0.1:$port VAULT_TOKEN=test
  vault server -dev -dev-root-token-id=test -dev-listen-address="127.0.0.1:$port" > vault.log 2>&1 &
  await vault kv put secret/ready is=true
  recipe
  source_works
}

keys_aws_kms() {
  local port && port=$(free_port)
  export AWS_ENDPOINT_URL=http://127.0.0.1:$port AWS_EC2_METADATA_DISABLED=true
  export AWS_ACCESS_KEY_ID=test AWS_SECRET_ACCESS_KEY=test AWS_DEFAULT_REGION=us-east-1
  moto_server -H 127.0.0.1 -p "$port" > moto.log 2>&1 &
  await aws kms list-keys
  aws kms create-alias --alias-name alias/dbcrypt --target-key-id "$(aws kms create-key --query KeyMetadata.KeyId --output text)"
  recipe
  source_works
}

keys_sops() {
  export SOPS_AGE_KEY_FILE=$PWD/identity SOPS_DISABLE_VERSION_CHECK=1
  age-keygen -o identity
  AGE_RECIPIENT=$(age-keygen -y identity)
  recipe
  source_works
}

keys_a_command_of_several_parts() {
  dbcrypt keygen > old.key
  : > new.key
  recipe
  { dbcrypt status 2>&1 || true; } | grep 'key 1 is empty'
  dbcrypt keygen > new.key
  source_works
}

sealed_sealed_configuration() {
  adopted
  recipe
  unset DBCRYPT_KEYS DATABASE_URL
  dbcrypt verify
  set -a && source ./.env && rm .env
  reads_back
}

sealed_changing_the_master_key() {
  adopted
  recipe_sealed_sealed_configuration
  unset DBCRYPT_KEYS DATABASE_URL
  recipe
  rm master.key
  reads_back
}

sealed_delivering_the_master_key_at_start() {
  with_key
  sql "CREATE TABLE user_links (id integer PRIMARY KEY, provider text, oauth_access_token text, oauth_refresh_token text);
    INSERT INTO user_links VALUES (1, 'github', 's3cret', NULL)"
  dbcrypt encrypt user_links.oauth_access_token
  sql 'DROP TABLE users'
  recipe_sealed_sealed_configuration
  # The application listens where the tunnel would.
  ssh() {
    (
      set -a && source ./.env && unset DBCRYPT_MASTER_KEY_FILE
      APPLICATION=reader UNLOCK_AT=127.0.0.1:7070 exec "$TESTS" application::main --exact --ignored --nocapture > server.log 2>&1
    ) &
    await grep waiting server.log
  }
  recipe
  wait
  grep 'read s3cret' server.log
}

owners_rows_that_were_moved() {
  with_key
  sql "CREATE TABLE cards (id integer PRIMARY KEY, user_id integer, number text); INSERT INTO cards VALUES (1, 7, '4111')"
  dbcrypt encrypt cards.number --bound-to user_id
  sql 'UPDATE cards SET user_id = 9'
  recipe
  dbcrypt verify
}

keys_a_new_key() { adopted; recipe; [ "$NEW" != "$OLD" ]; DBCRYPT_KEYS=$OLD,$NEW reads_back; }
keys_one_server() { with_new_key; recipe; DBCRYPT_KEYS=$NEW reads_back; }

keys_a_rolling_deploy() {
  with_new_key
  kubectl() {
    case $1 in
      create) cat ;;
      apply) cat > secret ;;
      exec) DBCRYPT_KEYS=$(cat secret) "${@:4}" ;;
    esac
  }
  recipe
  [ "$(cat secret)" = "$NEW" ]
  DBCRYPT_KEYS=$NEW reads_back
}

rotation_kept_keys() {
  with_new_key
  local old && old=$(sql 'SELECT api_token FROM users')
  recipe_keys_one_server
  sql "UPDATE users SET api_token = '$old'"
  DBCRYPT_KEYS=$NEW
  recipe
  reads_back
}

keys_a_lost_key() {
  with_new_key
  recipe
  [ "$(sql 'SELECT count(api_token) FROM users')" = 0 ]
  DBCRYPT_KEYS=$NEW dbcrypt status --check
}

keys_restoring_an_old_backup() {
  with_new_key
  cp app.sqlite backup.sqlite
  DBCRYPT_KEYS=$NEW,$OLD dbcrypt rotate --keep-for 0
  sql "ATTACH 'backup.sqlite' AS backup; UPDATE users SET api_token = (SELECT api_token FROM backup.users)"
  recipe
  DBCRYPT_KEYS=$NEW reads_back
  cp backup.sqlite app.sqlite
  recipe
  DBCRYPT_KEYS=$NEW reads_back
}

keys_a_copy_with_the_real_secrets() {
  with_new_key
  COPY_URL=$DATABASE_URL STAGING_KEY=$NEW PRODUCTION_KEY=$OLD
  recipe
  DBCRYPT_KEYS=$NEW
  [[ $(dbcrypt status) != *'keeps it'* ]]
  reads_back
}

signing_keys_signing_keys() { with_key; recipe; dbcrypt schedule list | grep -c present | grep 2; }

managed() { DBCRYPT_ROOT_KEY=$(dbcrypt keygen) && export DBCRYPT_ROOT_KEY && dbcrypt encrypt users.api_token; }
stored_keys() { sql 'SELECT checksum FROM dbcrypt_managed_keys'; }

managed_keys_starting() { recipe; source_works; [ -n "$(stored_keys)" ]; }
managed_keys_moving_from_dbcrypt_keys() { adopted; recipe_managed_keys_starting; recipe; reads_back; }
managed_keys_rotating() { managed; recipe; [ "$(stored_keys | wc -l)" = 2 ]; reads_back; }
managed_keys_with_no_person() { managed; recipe; [ "$(stored_keys | wc -l)" = 1 ]; }
managed_keys_changing_the_root_key() { recipe_managed_keys_starting; dbcrypt encrypt users.api_token; recipe; rm root.key; reads_back; }
managed_keys_escrow,_and_leaving() { managed; recipe; unset DBCRYPT_ROOT_KEY; [ -z "$(stored_keys)" ]; reads_back; }

runbooks_a_leaked_data_key() { managed; LEAKED_CHECKSUM=$(stored_keys); recipe; [[ $(stored_keys) != *$LEAKED_CHECKSUM* ]]; reads_back; }

runbooks_a_leaked_root_key() {
  managed
  local leaked=$DBCRYPT_ROOT_KEY
  DBCRYPT_NEW_ROOT_KEY=$(dbcrypt keygen) && export DBCRYPT_NEW_ROOT_KEY
  recipe
  { DBCRYPT_ROOT_KEY=$leaked dbcrypt verify 2>&1 || true; } | grep 'wrong root key'
  reads_back
}

runbooks_a_lost_root_key() {
  managed
  EXPORTED=$(dbcrypt export-keys) NEW_ROOT=$(dbcrypt keygen)
  unset DBCRYPT_ROOT_KEY
  recipe
  unset DBCRYPT_KEYS
  DBCRYPT_ROOT_KEY=$NEW_ROOT reads_back
}

runbooks_a_restore() {
  managed
  ROOT_OF_THE_BACKUP=$DBCRYPT_ROOT_KEY TODAYS_ROOT=$(dbcrypt keygen)
  recipe
  DBCRYPT_ROOT_KEY=$TODAYS_ROOT reads_back
}

support_looking_at_a_row() { managed; [ "$(recipe | grep -c s3cret)" = 2 ]; }

support_staging() {
  managed
  cp app.sqlite copy.sqlite
  STAGING_ROOT_KEY=$(dbcrypt keygen) COPY_URL=sqlite://copy.sqlite COPY_NAME=copy.sqlite
  (recipe)
  DBCRYPT_ROOT_KEY=$STAGING_ROOT_KEY dbcrypt show users --all -u $COPY_URL | grep token-1
  reads_back
}

with_patients() {
  with_key
  export DBCRYPT_ERASURE_URL='sqlite://secrets.sqlite?mode=rwc'
  sql "CREATE TABLE visits (id integer PRIMARY KEY, patient_id integer, diagnosis text); INSERT INTO visits VALUES (1, 42, 'flu'), (2, 7, 'gout')"
  dbcrypt encrypt visits.diagnosis --bound-to patient_id --erasable patient
}
only_patient_7_is_left() { dbcrypt decrypt visits.diagnosis; [ "$(sql 'SELECT group_concat(diagnosis) FROM visits')" = gout ]; }

erasure_erasing() { with_patients; recipe; only_patient_7_is_left; }
erasure_try_it_on_a_backup() { with_patients; recipe | tee output; grep '1 verified, 1 erased' output; only_patient_7_is_left; }

erasure_after_restoring_the_store() {
  with_patients
  cp secrets.sqlite earlier.sqlite
  dbcrypt erase patient 42
  cp earlier.sqlite secrets.sqlite
  recipe
  only_patient_7_is_left
}
