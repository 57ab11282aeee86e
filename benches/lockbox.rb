# Prints the rows per second of Lockbox.rotate over two 64-byte secrets, in the database at ARGV[0].
require "active_record"
require "lockbox"

ROWS = 3000
OLD_KEY = Lockbox.generate_key
Lockbox.master_key = Lockbox.generate_key

ActiveRecord::Base.establish_connection(ARGV.fetch(0))
ActiveRecord::Base.connection.create_table(:vaults, force: true) do |table|
  table.text :a_ciphertext
  table.text :b_ciphertext
end

class Vault < ActiveRecord::Base
  encrypts :a, :b, previous_versions: [{ master_key: OLD_KEY }]
end

stored = %w[a_ciphertext b_ciphertext].to_h do |column|
  key = Lockbox.attribute_key(table: "vaults", attribute: column, master_key: OLD_KEY)
  [column, Lockbox.new(key: key, encode: true).encrypt("x" * 64)]
end
Vault.insert_all(Array.new(ROWS, stored))

started = Process.clock_gettime(Process::CLOCK_MONOTONIC)
Lockbox.rotate(Vault, attributes: %i[a b])
elapsed = Process.clock_gettime(Process::CLOCK_MONOTONIC) - started
raise "nothing was rotated" if Vault.where(stored).exists?

ActiveRecord::Base.connection.drop_table(:vaults)
puts ROWS / elapsed
