<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS confined to this host: shared memory for data, and discovery on 127.0.0.1 alone.
     It needs ROS_AUTOMATIC_DISCOVERY_RANGE=SYSTEM_DEFAULT. -->
<dds xmlns="http://www.eprosima.com">
  <profiles>
    <transport_descriptors>
      <transport_descriptor>
        <transport_id>shared_memory</transport_id>
        <type>SHM</type>
        <!-- 32 MiB. It counts toward the memory of this process and of all that read from it. -->
        <segment_size>33554432</segment_size>
        <port_queue_capacity>2048</port_queue_capacity>
        <!-- A process that discovers this one may receive nothing for a third of this time. With
             the default of 1000, the I/Q that comes meanwhile would overflow the segment. -->
        <healthy_check_timeout_ms>450</healthy_check_timeout_ms>
      </transport_descriptor>
      <transport_descriptor>
        <transport_id>loopback</transport_id>
        <type>UDPv4</type>
        <interfaceWhiteList><address>127.0.0.1</address></interfaceWhiteList>
        <!-- Clients with default settings are found by calling on this many of their ports. -->
        <maxInitialPeersRange>32</maxInitialPeersRange>
      </transport_descriptor>
    </transport_descriptors>
    <participant profile_name="this_host" is_default_profile="true">
      <rtps>
        <userTransports>
          <transport_id>shared_memory</transport_id>
          <transport_id>loopback</transport_id>
        </userTransports>
        <useBuiltinTransports>false</useBuiltinTransports>
        <builtin>
          <discovery_config>
            <!-- Often enough for `ros2 topic list`, which listens for half a second. -->
            <leaseAnnouncement><sec>0</sec><nanosec>400000000</nanosec></leaseAnnouncement>
          </discovery_config>
          <metatrafficUnicastLocatorList>
            <locator><udpv4><address>127.0.0.1</address></udpv4></locator>
          </metatrafficUnicastLocatorList>
          <initialPeersList>
            <locator><udpv4><address>127.0.0.1</address></udpv4></locator>
          </initialPeersList>
        </builtin>
      </rtps>
    </participant>
    <!-- With RMW_FASTRTPS_USE_QOS_FROM_XML=1, a queue gives its memory back after a stall.
         The other settings are those that ROS makes without that variable. -->
    <data_writer profile_name="writer" is_default_profile="true">
      <historyMemoryPolicy>DYNAMIC</historyMemoryPolicy>
      <qos>
        <publishMode><kind>SYNCHRONOUS</kind></publishMode>
        <data_sharing><kind>OFF</kind></data_sharing>
      </qos>
    </data_writer>
    <data_reader profile_name="reader" is_default_profile="true">
      <historyMemoryPolicy>DYNAMIC</historyMemoryPolicy>
      <qos><data_sharing><kind>OFF</kind></data_sharing></qos>
    </data_reader>
  </profiles>
</dds>
