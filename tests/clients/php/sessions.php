<?php
declare(strict_types=1);
require __DIR__ . '/common.php';

$cache = connect();
$url = parse_url(getenv('CACHE_URL'));
ini_set('session.save_handler', 'redis');
ini_set('session.save_path', "tcp://$url[host]:$url[port]" . (isset($url['pass']) ? "?auth=$url[pass]" : ''));

session_start();
$_SESSION['user'] = 'Ada';
$key = 'PHPREDIS_SESSION:' . session_id();
session_write_close();
expect('user|s:3:"Ada";', $cache->get($key));

// A request that changes nothing still renews the session.
$cache->expire($key, 100);
$_SESSION = [];
session_start();
expect(['user' => 'Ada'], $_SESSION);
session_write_close();
expect(true, $cache->ttl($key) > 100);

session_start();
session_regenerate_id(true);
session_write_close();
expect(['PHPREDIS_SESSION:' . session_id()], $cache->keys('*'));
session_start();
session_destroy();
expect(0, $cache->dbSize());

// The optional lock is released by a Lua script, so it stays.
ini_set('redis.session.locking_enabled', '1');
session_start();
$warning = '';
set_error_handler(function (int $level, string $message) use (&$warning) {
    $warning = $message;
});
session_write_close();
expect(true, str_contains($warning, 'Failed to release session lock'));
expect(1, count($cache->keys('*_LOCK')));
